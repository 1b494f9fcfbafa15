"""The kernel of a grey image: candidates from the search and the spectrum, refined and compared."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

import numpy as np

from re_dist.core import threads
from re_dist.core.loop import Observer
from re_dist.deblurring import kernel as kernels
from re_dist.deblurring.evidence import Evidence
from re_dist.deblurring.measures import best_crop, block_noise, contrast, noise_level
from re_dist.deblurring.search import search
from re_dist.deblurring.settings import Settings
from re_dist.deblurring.shapes import fit_shapes
from re_dist.deblurring.trial import Trial, doubts, try_kernel

_SEARCH_SIDE = 288  # pixels; larger gives the search more edges, and takes longer
_SEARCH_KERNELS = 10  # the same, in lengths of the kernel
_LEAST_NOISE = 1e-3  # of the contrast; lower trusts a clean image more, and settles less surely
_BLOCK_GAIN = 1.5  # JPEG's errors crowd into few frequencies; higher trusts a JPEG's detail less
# Rounds before the kernel moves, for every candidate, and for the best. More take longer.
_SETTLING, _FIRST_ROUNDS, _LAST_ROUNDS = 4, 3, 10
# A kernel with more freedom also fits the picture's own quirks, so it must win by a margin.
_SYMMETRY_CREDIT = 0.08  # of a trial's cost, for any shape over a line or a disc
_CENTRING_CREDIT = 0.02  # nats a pixel, for a centre of mass between pixels over one on a pixel
_SETBACK = 0.05  # of a trial's cost; a last refinement that adds more than this is undone

_cost = attrgetter("cost")


@dataclass(frozen=True)
class Estimate:
    """`kernel` has its centre of mass in the middle pixel, and is one pixel if there is no blur.

    `objective` is the search's, for the best of its kernels. `doubts` are warnings for the user.
    """

    kernel: np.ndarray
    objective: float
    doubts: tuple[str, ...] = ()


def estimate_kernel(grey: np.ndarray, settings: Settings, observe: Observer | None) -> Estimate:
    part = grey[best_crop(grey, max(_SEARCH_SIDE, _SEARCH_KERNELS * settings.size))]
    found = search(part, settings, observe)
    blurred = grey / np.float32(contrast(grey))
    blocks = block_noise(blurred)
    noise = max(noise_level(blurred), _BLOCK_GAIN * blocks, _LEAST_NOISE)
    starts = [each.kernel for each in found]
    shapes = fit_shapes(blurred, len(starts[0]), noise)
    judge = partial(try_kernel, grey)
    unblurred = judge(kernels.identity(1))
    if not settings.refined:
        trials = [judge(starts[0])]
        rivals = [unblurred, *threads.each(judge, shapes)]
        if min(map(_cost, rivals)) < trials[0].cost:  # the method is stuck, so it starts again
            found += threads.each(lambda shape: search(part, settings, None, shape)[0], shapes)
            trials += [judge(each.kernel) for each in found[1:]]
        winner = min(trials, key=_cost)
    elif blocks:  # the likelihood assumes white noise, and would fit the kernel to JPEG's errors
        trials = threads.each(judge, [*map(kernels.recentred, starts), *shapes])
        winner = min(trials, key=_cost)
    else:
        winner, trials = _refine_all(partial(_refine, blurred, noise), judge, starts, shapes)
    objective = found[int(np.argmin([trial.cost for trial in trials[: len(found)]]))].objective
    if kernels.is_point(winner.kernel) or winner.cost >= unblurred.cost:
        return Estimate(unblurred.kernel, objective)
    return Estimate(kernels.balanced(winner.kernel), objective, doubts(winner, trials, unblurred))


def _refine(
    blurred: np.ndarray, noise: float, kernel: np.ndarray, rounds: int, **limits: bool
) -> Evidence:
    evidence = Evidence(blurred, kernel, noise)
    evidence.settle(_SETTLING)
    evidence.refine(rounds, **limits)
    return evidence


def _refine_all(
    refine: Callable[..., Evidence],
    judge: Callable[[np.ndarray], Trial],
    starts: list[np.ndarray],
    shapes: list[np.ndarray],
) -> tuple[Trial, list[Trial]]:
    """Refine every kernel a little and the best one further: the winner, and all first trials."""
    symmetric = [False] * len(starts) + [True] * len(shapes)
    trials = threads.each(
        lambda job: judge(refine(job[0], _FIRST_ROUNDS, symmetric=job[1]).kernel),
        list(zip(starts + shapes, symmetric, strict=True)),
    )
    best, is_shape = min(
        zip(trials, symmetric, strict=True),
        key=lambda pair: pair[0].cost * (1 - _SYMMETRY_CREDIT * pair[1]),
    )
    if is_shape:
        last = refine(best.kernel, _LAST_ROUNDS, symmetric=True)
    else:
        centred, free = threads.each(
            lambda job: refine(job[0], _LAST_ROUNDS, centred=job[1]),
            [(kernels.recentred(best.kernel), True), (best.kernel, False)],
        )
        last = centred if centred.cost < free.cost + _CENTRING_CREDIT else free
    further = judge(last.kernel)
    return further if further.cost < (1 + _SETBACK) * best.cost else best, trials
