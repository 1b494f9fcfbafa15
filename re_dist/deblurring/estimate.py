"""The kernel of a grey image: candidates from the search and the spectrum, refined and compared."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter, itemgetter

import numpy as np

from re_dist.common import threads
from re_dist.core.loop import Observer
from re_dist.deblurring import kernel as kernels
from re_dist.deblurring.beliefs import Belief, FewShades, SparseEdges
from re_dist.deblurring.evidence import Evidence
from re_dist.deblurring.measures import best_crop, block_noise, contrast, is_page, noise_level
from re_dist.deblurring.search import Estimate, search
from re_dist.deblurring.settings import Settings
from re_dist.deblurring.shapes import fit_shapes
from re_dist.deblurring.trial import Trial, find_warnings, try_kernel

_SEARCH_SIDE = 288  # pixels; larger gives the search more edges, and takes longer
_SEARCH_KERNELS = 10  # the same, in lengths of the kernel
_LEAST_NOISE = 1e-3  # of the contrast; lower trusts a clean image more, and settles less surely
_BLOCK_GAIN = 1.5  # JPEG's errors crowd into few frequencies; higher trusts a JPEG's detail less
# Rounds before the kernel moves, for every candidate, for the best, and for the best of a page.
# More take longer.
_WARM_UP_ROUNDS, _FIRST_ROUNDS, _LAST_ROUNDS, _PAGE_ROUNDS = 4, 3, 10, 16
# A kernel with more freedom also fits the picture's own quirks, so it must win by a margin.
_SYMMETRY_CREDIT = 0.08  # of a trial's cost, for any shape over a line or a disc
_UNLIKELY = 0.03  # nats a pixel; lower drops more lines that mimic a shake, and true ones
_LEAST_LIKENESS = 0.6  # of a last refinement to its start; higher undoes good moves too
_SETBACK = 0.05  # of a trial's cost; a last refinement that adds more than this is undone

_cost = attrgetter("cost")


def estimate_kernel(grey: np.ndarray, settings: Settings, observe: Observer | None) -> Estimate:
    """The kernel has its centre of mass in the middle, and is one pixel if there is no blur."""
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
    return Estimate(
        kernels.balanced(winner.kernel), objective, find_warnings(winner, trials, unblurred)
    )


def _refine(
    blurred: np.ndarray,
    noise: float,
    kernel: np.ndarray,
    rounds: int,
    *,
    symmetric: bool = False,
    prior: type[Belief] = SparseEdges,
) -> tuple[np.ndarray, float]:
    """The kernel, and its negative log likelihood a pixel."""
    evidence = Evidence(blurred, kernel, noise, prior)
    evidence.settle(_WARM_UP_ROUNDS)
    evidence.refine(rounds, symmetric=symmetric)
    return evidence.kernel, evidence.cost


def _refine_all(
    refine: Callable[..., tuple[np.ndarray, float]],
    judge: Callable[[np.ndarray], Trial],
    starts: list[np.ndarray],
    shapes: list[np.ndarray],
) -> tuple[Trial, list[Trial]]:
    """Refine every kernel a little and the best one further: the winner, and the first trials."""
    every, free = starts + shapes, len(starts)
    refined = threads.each(
        lambda i: refine(every[i], _FIRST_ROUNDS, symmetric=i >= free), range(len(every))
    )
    # A line can pass for a gently curved shake in a trial, but it is far less likely.
    likely = min(cost for _, cost in refined[:free]) + _UNLIKELY
    lines = range(free, len(every) - 1)
    kept = [i for i, (_, cost) in enumerate(refined) if i not in lines or cost < likely]
    trials = dict(zip(kept, threads.each(judge, [refined[i][0] for i in kept]), strict=True))
    at = min(kept, key=lambda i: trials[i].cost * (1 - _SYMMETRY_CREDIT * (i >= free)))
    winner = _finish(refine, judge, trials[at], every[at] if at >= free else None)
    return winner, list(trials.values())


def _finish(
    refine: Callable[..., tuple[np.ndarray, float]],
    judge: Callable[[np.ndarray], Trial],
    best: Trial,
    shape: np.ndarray | None,
) -> Trial:
    """`shape` is the line or disc from which `best` was refined, if it was."""
    page = is_page(best.image)
    if shape is not None and not page:
        # Refining would take in the photograph's own softness, and so sharpen it too much.
        plain = judge(shape)
        if plain.cost * (1 - _SYMMETRY_CREDIT) < best.cost:
            return plain
    if shape is None and page:
        # Which way the letters sit on the pixel grid is a choice that small steps seldom undo.
        starts = [best.kernel, kernels.moved(best.kernel, np.array([0.5, 0.5]))]
        ends = threads.each(lambda start: refine(start, _PAGE_ROUNDS, prior=FewShades), starts)
    else:
        ends = [refine(best.kernel, _LAST_ROUNDS, symmetric=shape is not None)]
    # A refinement can run away to a blob, which both the likelihood and a trial may then favour.
    ends = [end for end in ends if kernels.correlation(end[0], best.kernel) > _LEAST_LIKENESS]
    if not ends:
        return best
    further = judge(min(ends, key=itemgetter(1))[0])
    return further if further.cost < (1 + _SETBACK) * best.cost else best
