"""What k-means carries from step to step."""

from dataclasses import dataclass

import numpy as np

from re_dist.common.arrays import stored_as
from re_dist.vectors.expansion import History
from re_dist.vectors.normalisation import Normalisation
from re_dist.vectors.tables import by_slab


@dataclass(frozen=True)
class Candidates:
    """The centroids that a row is compared with."""

    neighbours: np.ndarray = stored_as("lists")  # (k, width) by its last centroid; empty for all
    entries: np.ndarray | None = None  # (1, count) for rows that have no label yet


@dataclass(frozen=True)
class Cuts:
    """The planes at which w of the clusters would split. They are None unless a move is near."""

    watched: np.ndarray | None = None  # (w,) those clusters, ascending
    directions: np.ndarray | None = None  # (w, d)
    offsets: np.ndarray | None = stored_as("cuts", default=None)  # (w,) from the centroid

    def slots(self, k: int) -> np.ndarray:
        """(k,) int32: each cluster's place among the watched, or −1. Empty if none is watched."""
        if self.watched is None:
            return np.empty(0, np.int32)
        slots = np.full(k, -1, np.int32)
        slots[self.watched] = range(len(self.watched))
        return slots


@dataclass(frozen=True)
class Balance:
    """What evens out the sizes of the clusters. The defaults do nothing."""

    penalties: np.ndarray | None = None  # (k,) added to squared distances
    robust_scale: float = stored_as("softness", default=0.0)  # the error that halves a row's weight


@dataclass(frozen=True)
class Parameters:
    """After `t` steps. The (k, d) `centroids` are normalised."""

    t: int
    centroids: np.ndarray
    history: History
    candidates: Candidates
    bound: float = stored_as("reach")  # the largest value that any centroid has had
    cuts: Cuts = Cuts()
    balance: Balance = Balance()
    successors: np.ndarray | None = stored_as("heirs", default=None)  # (k,) renames old labels


@dataclass(frozen=True)
class Constraint:
    """Centroids may have to lie on a sphere: of radius 1 if `unit`, else of their mean length."""

    normalisation: Normalisation
    spherical: bool = False
    unit: bool = True

    def __call__(self, centroids: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
        """In the working precision. Centroids that join others are made as long as `like`."""
        if not self.spherical:
            return centroids.astype(self.normalisation.dtype, copy=False)
        radius = 1.0
        if not self.unit:
            radius = by_slab(self._lengths, centroids if like is None else like[:1]).mean()

        def on_sphere(some: np.ndarray) -> np.ndarray:
            points = self.normalisation.undo(some)
            points[~points.any(axis=1), 0] = 1  # the origin has no direction
            return self.normalisation.apply(
                points / np.linalg.norm(points, axis=1, keepdims=True) * radius
            )

        return by_slab(on_sphere, centroids)

    def _lengths(self, centroids: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.normalisation.undo(centroids), axis=1)
