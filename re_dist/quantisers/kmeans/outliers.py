"""Centroids for outliers. They are fitted apart, so that no sum holds values of both sizes."""

from dataclasses import dataclass

import numpy as np

from re_dist.quantisers.protocol import Setup
from re_dist.vectors.outliers import Outliers
from re_dist.vectors.search import squared_norms


@dataclass(frozen=True)
class OutlierCentroids:
    """(j, d) `centroids` in the rows' own units, and their ascending `places` among all k."""

    places: np.ndarray
    centroids: np.ndarray

    def among(self, others: np.ndarray) -> np.ndarray:
        return np.insert(others, self.places - np.arange(len(self.places)), self.centroids, axis=0)


def chosen(setup: Setup, k: int) -> OutlierCentroids:
    """Outliers, taken greedily while one saves more than a last ordinary centroid would."""
    from scipy.spatial.distance import cdist

    far, stats, n, d = setup.outliers, setup.stats, setup.table.n, setup.table.d
    assert far is not None
    points, weights = far.rows.astype(np.float64), far.weights * far.count / len(far.rows)
    costs, squares = squared_norms(points - stats.centre), cdist(points, points, "sqeuclidean")
    # Zador's law: the error falls as k^(−2/d).
    total = n * np.mean(stats.weights * squared_norms(stats.sample)) / stats.scale**2
    marginal = total * 2 / d * k ** (-1 - 2 / d)
    picks: list[int] = []
    while len(picks) < k - 1:
        gains = np.maximum(costs - squares, 0) @ weights
        if gains.max() <= marginal:
            break
        picks.append(int(gains.argmax()))
        costs = np.minimum(costs, squares[picks[-1]])
    return OutlierCentroids(np.arange(k - len(picks), k), _settled(points[picks], far, setup))


def given(setup: Setup, init: np.ndarray) -> OutlierCentroids:
    """Those of the starting centroids that an outlier has to itself."""
    from scipy.spatial.distance import cdist

    assert setup.outliers is not None
    far, near = (cdist(rows, init).argmin(1) for rows in (setup.outliers.rows, setup.stats.rows))
    places = np.setdiff1d(far, near)
    return OutlierCentroids(places, _settled(init[places], setup.outliers, setup))


def _settled(centroids: np.ndarray, far: Outliers, setup: Setup) -> np.ndarray:
    """After a round of Lloyd's algorithm, in which the centre stands for all other centroids."""
    from scipy.spatial.distance import cdist

    labels = cdist(far.rows, np.vstack([centroids, setup.stats.centre])).argmin(1)
    centroids = centroids.copy()
    for label in range(len(centroids)):
        if (weights := far.weights * (labels == label)).any():
            mean = np.average(far.rows.astype(np.float64), axis=0, weights=weights)
            centroids[label] = mean / (np.linalg.norm(mean) or 1) if setup.plan.spherical else mean
    return centroids
