"""What k-means carries from step to step."""

from dataclasses import dataclass

import numpy as np

from re_dist.core.arrays import stored_as
from re_dist.vectors.frame import Frame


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
    directions: np.ndarray | None = None  # along which each cluster would split
    cuts: np.ndarray | None = None  # (k,) where along its direction
    penalties: np.ndarray | None = None  # (k,) added to squared distances, when balancing
    softness: float = 0.0  # when balancing, the error at which a row's weight has halved


@dataclass(frozen=True)
class Constraint:
    """Centroids may have to lie on a sphere: of radius 1 if `unit`, else of their mean length."""

    frame: Frame
    spherical: bool = False
    unit: bool = True

    def __call__(self, centroids: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
        """In the frame's precision; as long as those that they are `like`, if they join some."""
        if not self.spherical:
            return centroids.astype(self.frame.dtype)
        points = self.frame.leave(centroids)
        points[~points.any(axis=1), 0] = 1  # the origin has no direction
        lengths = np.linalg.norm(points, axis=1, keepdims=True)
        radius = lengths.mean() if like is None else np.linalg.norm(self.frame.leave(like[0]))
        return self.frame.enter(points / lengths * (1 if self.unit else radius))
