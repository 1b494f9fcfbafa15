"""The expansion of `core/expansion.py`, compiled: with r stored, or rebuilt from a row's history.

r is a weighted sum of past residuals x − c. A row's history is its last few labels. Each takes the
weight of its step, the oldest also that of all before it, and c is that centroid's running average
under the same weights. For a row that keeps its label this is r exactly, including the momentum
that steadies centroids.
"""

from typing import Any

import numpy as np

from re_dist.core.schedule import Step
from re_dist.native import inlined
from re_dist.vectors.simd.lanes import load, splat, store

DEPTH = 4
"""Labels in a row's history. More follow r more closely, and cost memory and time."""
LEAST_REMEMBERED_MU = 0.25
"""Below this μ most of r's weight falls on the oldest label, and the run oscillates."""


def next_blend(blend: np.ndarray, step: Step) -> np.ndarray:
    """The weight of each remembered label, newest first, after one more residual."""
    aged = (1 - step.p) * blend
    return np.array([step.p, *aged[:-2], aged[-2:].sum()])


def next_average(
    average: np.ndarray, newest: np.ndarray, blend: np.ndarray, step: Step
) -> np.ndarray:
    """The running average with `newest` folded in. `blend` is that of `next_blend`."""
    moved = newest - average
    moved *= float(step.p / blend.sum() if blend.any() else 1.0)
    moved += average
    return moved


@inlined
def expand_stored(x: Any, fit: Any, residuals: np.ndarray, at: int, alpha: float, p: float) -> Any:
    """Sixteen lanes of ŷ. The r at `residuals[at:]` takes in x − fit."""
    r = splat(residuals, p) * (x - fit) + splat(residuals, 1 - p) * load(residuals, at)
    store(residuals, at, r)
    return x + splat(residuals, alpha) * r


@inlined
def spread(pushes: np.ndarray) -> Any:
    """α times the blend, in lanes. In an array, they would be loaded again after every store."""
    like = pushes
    return (
        splat(like, pushes[0]),
        splat(like, pushes[1]),
        splat(like, pushes[2]),
        splat(like, pushes[3]),
    )


@inlined
def expand_remembered(
    x: Any, averages: np.ndarray, past: Any, at: int, pushes: Any, in_pairs: bool
) -> Any:
    """Sixteen lanes of ŷ, from lane `at` of the four averages that begin at the offsets `past`.

    The order of the additions decides the last bit, and so a seed's model. k-means adds
    `in_pairs`, and OPQ in turn.
    """
    first = pushes[0] * (x - load(averages, past[0] + at))
    second = pushes[1] * (x - load(averages, past[1] + at))
    third = pushes[2] * (x - load(averages, past[2] + at))
    fourth = pushes[3] * (x - load(averages, past[3] + at))
    if in_pairs:
        return x + ((first + second) + (third + fourth))
    return x + first + second + third + fourth
