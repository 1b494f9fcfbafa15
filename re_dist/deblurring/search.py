"""The search for a kernel of any shape: a method's steps at each scale, and a polish."""

import math
import threading
import time
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from re_dist.common import threads
from re_dist.core.loop import Fit, Observer, Record, iterate
from re_dist.core.schedule import PLAIN, Step
from re_dist.deblurring import kernel as kernels
from re_dist.deblurring.measures import contrast, ink, noise_level
from re_dist.deblurring.settings import Attempt, Settings
from re_dist.deblurring.step import Alternation, Prior

_RATIO = math.sqrt(2)  # between scales; smaller carries the kernel up more surely, in more of them
_COARSEST_KERNEL = 5  # pixels; smaller starts nearer to no blur, on an image with fewer edges
_SLACK = 1.25  # a kernel needs room to drift while it forms
_PLAIN_STEPS = 2  # at each scale; more settle further after the expansion, and take longer
_POLISH_STEPS = 12  # more lower λ more gently, and take longer
_BRIEF_POLISH_STEPS = 4  # the same, without ‖I‖₀, where the later refinement does better
_POLISHED_WEIGHT = 2e-4  # the last λ; lower thins the kernel, and lets more noise into it
_NOISE_WEIGHT = 4.0  # λ stays above this many noise variances, or noise would pass for edges
_ANTIALIAS = 0.4  # smoothing before a shrink; more removes aliasing, and adds a blur of its own


@dataclass(frozen=True)
class Estimate:
    """`objective` is the search's, at full scale and before any polish."""

    kernel: np.ndarray
    objective: float
    warnings: tuple[str, ...] = ()


def search(
    grey: np.ndarray, settings: Settings, observe: Observer | None, start: np.ndarray | None = None
) -> list[Estimate]:
    """Run the method for each attempt, on all threads. A `start` skips the coarse scales."""
    method, attempts = settings.method, settings.attempts
    gain = 1 / contrast(grey)  # so that one λ suits faint and strong images alike
    blurred = grey * gain
    noise = noise_level(blurred)
    working = int(settings.size * _SLACK) | 1
    coarser = max(0, int(math.log(working / _COARSEST_KERNEL, _RATIO)))
    levels = 1 + coarser * (method.pyramid and start is None)
    scales = [_RATIO**-level for level in reversed(range(levels))]
    steps = levels * (len(method.schedule) + _PLAIN_STEPS)
    total = sum(steps + _polish_steps(attempt) for attempt in attempts)
    tally = None if observe is None else _Tally(observe, total)

    def above_noise(prior: Prior, scale: float = 1.0) -> Prior:
        return replace(prior, weight=max(prior.weight, _NOISE_WEIGHT * (noise * scale) ** 2))

    def run(attempt: Attempt) -> Estimate:
        image, white = ink(blurred, gain) if attempt.as_ink else (blurred, gain)
        kernel = kernels.identity(math.ceil(working * scales[0]) | 1) if start is None else start
        for scale in scales:
            if scale != scales[0]:
                kernel = kernels.enlarge(kernel, math.ceil(working * scale) | 1, _RATIO)
            prior = above_noise(attempt.prior, scale)
            solver = Alternation(_shrink(image, scale), kernel, prior, white)
            outcome = iterate(
                solver.advance, method.schedule, max_plain=_PLAIN_STEPS, tol=0, observe=tally
            )
            kernel = solver.kernel
        finest = above_noise(Prior(_POLISHED_WEIGHT, intensities=False)).weight
        _polish(solver, finest, _polish_steps(attempt), tally)
        return Estimate(solver.kernel, outcome.history[-1].error)

    return threads.each(run, attempts)


def _polish_steps(attempt: Attempt) -> int:
    return _POLISH_STEPS if attempt.prior.intensities else _BRIEF_POLISH_STEPS


def _polish(solver: Alternation, final_weight: float, steps: int, observe: Observer | None) -> None:
    """Lower λ step by step. A high one finds the kernel's shape, but leaves it too thick."""
    weights = iter(np.geomspace(solver.prior.weight, final_weight, steps))

    def advance(step: Step) -> Fit:
        solver.prior = replace(solver.prior, weight=float(next(weights)))
        return solver.advance(step)

    iterate(advance, (PLAIN,) * steps, max_plain=0, tol=0, observe=observe)


def _shrink(image: np.ndarray, scale: float) -> np.ndarray:
    if scale == 1:
        return image
    smooth = ndimage.gaussian_filter(image, _ANTIALIAS * math.sqrt(scale**-2 - 1), mode="nearest")
    return ndimage.zoom(smooth, scale, order=1, mode="nearest", grid_mode=True)


class _Tally:
    """Numbers the steps of all scales and threads as one run."""

    def __init__(self, observe: Observer, total: int) -> None:
        self._observe = observe
        self._total = total
        self._done = 0
        self._began = time.perf_counter()
        self._lock = threading.Lock()

    def __call__(self, record: Record, total: int) -> None:
        with self._lock:
            seconds = time.perf_counter() - self._began
            self._observe(replace(record, step=self._done, seconds=seconds), self._total)
            self._done += 1
