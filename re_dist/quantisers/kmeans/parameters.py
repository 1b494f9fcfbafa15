"""What k-means carries from step to step."""

from dataclasses import dataclass

import numpy as np

from re_dist.common.arrays import stored_as
from re_dist.vectors.normalisation import Normalisation
from re_dist.vectors.tables import by_slab


@dataclass(frozen=True)
class Parameters:
    """After `t` steps. Tables are (k, d), in the frame."""

    t: int
    centroids: np.ndarray
    averages: np.ndarray  # with `blend`, these rebuild r from a row's history
    blend: np.ndarray
    reach: float  # the largest value that any centroid has had, which bounds the sums
    lists: np.ndarray  # (k, width) candidates; empty where FAISS searches all centroids
    entries: np.ndarray | None = None  # (1, count) the list for rows that have no label yet
    successors: np.ndarray | None = stored_as("heirs", default=None)  # (k,) renames old labels
    directions: np.ndarray | None = None  # along which each watched cluster would split
    cuts: np.ndarray | None = None  # where along its direction
    watched: np.ndarray | None = None  # the ascending clusters that have a direction; None is all
    penalties: np.ndarray | None = None  # (k,) added to squared distances, when balancing
    softness: float = 0.0  # when balancing, the error at which a row's weight has halved

    def slots(self) -> np.ndarray:
        """(k,) int32: each cluster's row of `directions`, or −1. Empty if there are none."""
        if self.directions is None:
            return np.empty(0, np.int32)
        slots = np.full(len(self.centroids), -1, np.int32)
        slots[slice(None) if self.watched is None else self.watched] = range(len(self.directions))
        return slots


@dataclass(frozen=True)
class Constraint:
    """Centroids may have to lie on a sphere: of radius 1 if `unit`, else of their mean length."""

    normalisation: Normalisation
    spherical: bool = False
    unit: bool = True

    def __call__(self, centroids: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
        """In the frame's precision; as long as those that they are `like`, if they join some."""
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
