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


def constrained(centroids: np.ndarray, frame: Frame, spherical: bool) -> np.ndarray:
    """In the frame's precision, and of length 1 if `spherical`. The origin goes to an axis."""
    if not spherical:
        return centroids.astype(frame.dtype)
    points = frame.leave(centroids)
    points[~points.any(axis=1), 0] = 1
    return frame.enter(points / np.linalg.norm(points, axis=1, keepdims=True))
