"""The expansion of `core/expansion.py`, compiled: with r stored, or rebuilt from a row's history.

r is a weighted sum of past residuals x − c. A row's history is its last few labels. Each takes the
weight of its step, the oldest also that of all before it, and c is that centroid's running average
under the same weights. For a row that keeps its label this is r exactly, including the momentum
that steadies centroids.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from re_dist.core.schedule import Step
from re_dist.native import inlined
from re_dist.vectors.simd.lanes import load, splat, store

DEPTH = 4
"""Labels in a row's history. More follow r more closely, and cost memory and time."""
LEAST_REMEMBERED_MU = 0.25
"""Below this μ most of r's weight falls on the oldest label, and the run oscillates."""


@dataclass(frozen=True)
class History:
    """The driver's half of the rows' history: with their labels, it rebuilds r."""

    averages: np.ndarray  # running averages of the centroids or codewords
    blend: np.ndarray  # (DEPTH,) the weight of each remembered label, newest first

    @classmethod
    def first(cls, centroids: np.ndarray) -> Self:
        return cls(centroids, np.zeros(DEPTH))

    def after(self, centroids: np.ndarray, step: Step) -> Self:
        """r ← p·(x − c) + (1 − p)·r, for the residuals from these centroids."""
        aged = (1 - step.p) * self.blend
        blend = np.array([step.p, *aged[:-2], aged[-2:].sum()])
        return type(self)(next_average(self.averages, centroids, blend, step), blend)


def next_average(
    average: np.ndarray, newest: np.ndarray, blend: np.ndarray, step: Step
) -> np.ndarray:
    """The running average with `newest` folded in. `blend` is the new history's."""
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
def spread(weights: np.ndarray) -> Any:
    """α times the blend, in lanes. In an array, they would be loaded again after every store."""
    a, b, c, d = weights[0], weights[1], weights[2], weights[3]
    return splat(weights, a), splat(weights, b), splat(weights, c), splat(weights, d)


@inlined
def remembered_terms(x: Any, averages: np.ndarray, past: Any, at: int, weights: Any) -> Any:
    """The four terms of α·r, from lane `at` of the averages that begin at the offsets `past`."""
    return (
        weights[0] * (x - load(averages, past[0] + at)),
        weights[1] * (x - load(averages, past[1] + at)),
        weights[2] * (x - load(averages, past[2] + at)),
        weights[3] * (x - load(averages, past[3] + at)),
    )


@inlined
def expand_remembered(x: Any, averages: np.ndarray, past: Any, at: int, weights: Any) -> Any:
    """Sixteen lanes of ŷ = x + α·r."""
    a, b, c, d = remembered_terms(x, averages, past, at, weights)
    return x + ((a + b) + (c + d))
