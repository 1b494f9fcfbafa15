"""Hartigan's k-means algorithm, a peer in the paper's tables.

Lloyd moves a row to a nearer centroid. Hartigan also counts how the move shifts both centroids,
so it finds gains where Lloyd has stopped.
"""

import numpy as np
from numba import njit
from scipy.spatial.distance import cdist

# A move must gain this fraction, or rounding could pass a tied row back and forth for ever.
MIN_GAIN = 1e-10


def hartigan(rows: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    """Move one row at a time, in order, until no single move lowers the sum of squares.

    rows: (n, d). centroids: (k, d), usually Lloyd's. Returns new (k, d) float64 centroids.
    """
    origin = np.mean(rows, axis=0, dtype=np.float64)
    rows = np.ascontiguousarray(rows - origin)
    centroids = np.ascontiguousarray(centroids - origin)
    labels = cdist(rows, centroids, "sqeuclidean").argmin(axis=1)
    counts = np.bincount(labels, minlength=len(centroids))
    while True:
        # Fresh means for each sweep keep the running updates from drifting.
        for cluster in np.flatnonzero(counts):
            centroids[cluster] = rows[labels == cluster].mean(axis=0)
        if not _sweep(rows, centroids, labels, counts):
            return centroids + origin


@njit(cache=True)
def _sweep(rows: np.ndarray, centroids: np.ndarray, labels: np.ndarray, counts: np.ndarray) -> bool:
    """Offer each row its best move, in place. True if any took it."""
    moved = False
    for i, row in enumerate(rows):
        old = new = labels[i]
        if counts[old] == 1:
            continue
        distance = _squared_distance(row, centroids[old])
        # The mean of identical rows can miss them by a rounding error, which is no gain.
        if distance <= MIN_GAIN**2 * np.sum(row * row):
            continue
        cheapest = (1 - MIN_GAIN) * distance * counts[old] / (counts[old] - 1)
        for other, count in enumerate(counts):
            cost = _squared_distance(row, centroids[other]) * count / (count + 1)
            if other != old and cost < cheapest:
                new, cheapest = other, cost
        if new != old:
            counts[old] -= 1
            counts[new] += 1
            centroids[old] -= (row - centroids[old]) / counts[old]
            centroids[new] += (row - centroids[new]) / counts[new]
            labels[i] = new
            moved = True
    return moved


@njit(cache=True, fastmath=True)
def _squared_distance(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for j in range(len(a)):
        total += (a[j] - b[j]) ** 2
    return total
