"""The kernel of a grey image: a method's steps at each scale, a polish, and the best of a few."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from re_dist.core import threads
from re_dist.core.loop import Fit, Observer, Record, iterate
from re_dist.core.schedule import PLAIN, Schedule, Step, algorithm1, algorithm2
from re_dist.errors import InputError
from re_dist.problems.deblurring import kernel as kernels
from re_dist.problems.deblurring.measures import contrast, ink, noise_level
from re_dist.problems.deblurring.restore import kernel_cost
from re_dist.problems.deblurring.solver import Alternation, Prior


@dataclass(frozen=True)
class Attempt:
    """With `as_ink`, the solver sees the distance from the paper's shade, never negative."""

    prior: Prior
    as_ink: bool = False


_TEXT = (
    Attempt(Prior(1.6e-2, intensities=True), as_ink=True),
    Attempt(Prior(3e-3, intensities=False), as_ink=True),
)
_NATURAL = (
    Attempt(Prior(3e-3, intensities=False, kernel_weight=10)),
    Attempt(Prior(1e-3, intensities=False, kernel_weight=10)),
)
PRIORS = {
    "auto": (*_TEXT, *_NATURAL),
    "text": _TEXT,
    "natural": _NATURAL,
    "pan": (Attempt(Prior(4e-3, intensities=True)),),
}

_RATIO = math.sqrt(2)
_COARSEST_KERNEL = 5
_SLACK = 1.25  # a kernel needs room to drift while it forms
_LEAST_MU = 1e-3  # by then λ/μ has wiped out every edge
_PLAIN_STEPS = 2
_POLISH_STEPS = 12
_POLISHED_WEIGHT = 2e-4
_NOISE_WEIGHT = 4.0  # λ stays above this many noise variances, or noise would pass for edges


@dataclass(frozen=True)
class Method:
    """The steps taken at each scale, and whether there is more than one scale."""

    schedule: Schedule
    pyramid: bool


def _unexpanded(steps: int, mu0: float) -> Schedule:
    return (PLAIN,) * len(algorithm2(steps, mu0))


def _unweighted(steps: int, mu0: float) -> Schedule:
    expanded = algorithm2(steps, mu0)[1:]
    return algorithm1([step.alpha for step in expanded], [step.p for step in expanded])


# The schedule, whether in a pyramid, and the default T and μ₀.
METHODS: dict[str, tuple[Callable[[int, float], Schedule], bool, int, float]] = {
    "re-pyramid": (algorithm2, True, 20, 0.4),
    "coarse-to-fine": (_unexpanded, True, 20, 1.0),
    "algorithm1": (_unweighted, False, 100, 0.2),
    "algorithm2": (algorithm2, False, 100, 0.2),
}


def named_method(name: str, steps: int | None = None, mu0: float | None = None) -> Method:
    if name not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {name!r}")
    schedule, pyramid, usual_steps, usual_mu0 = METHODS[name]
    mu0 = usual_mu0 if mu0 is None else mu0
    if not _LEAST_MU <= mu0 <= 1:
        raise InputError(f"mu0 must be from {_LEAST_MU} to 1 for deblurring, not {mu0!r}")
    if steps == 0:  # the plain solver, with as many rounds as the method would take
        return Method(_unexpanded(usual_steps, mu0), pyramid)
    return Method(schedule(usual_steps if steps is None else steps, mu0), pyramid)


@dataclass(frozen=True)
class Estimate:
    """`objective` is at full scale, before the polish. `lost` is the mass that did not fit."""

    kernel: np.ndarray
    objective: float
    cost: float
    lost: float


def estimate_kernel(
    grey: np.ndarray,
    size: int,
    method: Method,
    attempts: Sequence[Attempt],
    observe: Observer | None = None,
) -> Estimate:
    """Run `method` for each attempt, on all threads, and keep the kernel of lowest cost."""
    gain = 1 / contrast(grey)  # so that one λ suits faint and bold images alike
    blurred = grey * gain
    noise = noise_level(blurred)
    working = int(size * _SLACK) | 1
    levels = 1 + max(0, int(math.log(working / _COARSEST_KERNEL, _RATIO))) * method.pyramid
    scales = [_RATIO**-level for level in reversed(range(levels))]
    steps = levels * (len(method.schedule) + _PLAIN_STEPS) + _POLISH_STEPS
    tally = None if observe is None else _Tally(observe, steps * len(attempts))

    def above_noise(prior: Prior, scale: float = 1.0) -> Prior:
        return replace(prior, weight=max(prior.weight, _NOISE_WEIGHT * (noise * scale) ** 2))

    def run(attempt: Attempt) -> Estimate:
        image, white = ink(blurred, gain) if attempt.as_ink else (blurred, gain)
        kernel = kernels.identity(math.ceil(working * scales[0]) | 1)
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
        _polish(solver, finest, tally)
        kernel, _ = kernels.centre(solver.kernel, size)
        held = float(kernel.sum())
        cost = kernel_cost(grey, solver.kernel, finest / gain**2)
        return Estimate(kernel / held, outcome.history[-1].error, cost, 1 - held)

    return min(threads.each(run, attempts), key=lambda estimate: estimate.cost)


def _polish(solver: Alternation, final_weight: float, observe: Observer | None) -> None:
    """Lower λ step by step. A high one finds the kernel's shape, but leaves it too thick."""
    weights = iter(np.geomspace(solver.prior.weight, final_weight, _POLISH_STEPS))

    def advance(step: Step) -> Fit:
        solver.prior = replace(solver.prior, weight=float(next(weights)))
        return solver.advance(step)

    iterate(advance, (PLAIN,) * _POLISH_STEPS, max_plain=0, tol=0, observe=observe)


def _shrink(image: np.ndarray, scale: float) -> np.ndarray:
    if scale == 1:
        return image
    smooth = ndimage.gaussian_filter(image, 0.4 * math.sqrt(scale**-2 - 1), mode="nearest")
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
