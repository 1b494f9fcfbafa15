"""Centroids for odd rows. They are fitted apart, so that no sum holds values of both sizes."""

from dataclasses import dataclass

import numpy as np

from re_dist.quantisers.protocol import Setup
from re_dist.vectors.odd import OddRows
from re_dist.vectors.search import squared_norms


@dataclass(frozen=True)
class Outposts:
    """(j, d) `centroids` in the rows' own units, and their ascending `places` among all k."""

    places: np.ndarray
    centroids: np.ndarray

    def among(self, others: np.ndarray) -> np.ndarray:
        return np.insert(others, self.places - np.arange(len(self.places)), self.centroids, axis=0)


def most(k: int) -> int:
    """More would serve the odd rows better. An eighth costs the others a percent or two."""
    return max(k // 8, min(k // 2, 16))


def chosen(setup: Setup, k: int) -> Outposts:
    """Odd rows, taken greedily while one saves more than a last ordinary centroid would."""
    from scipy.spatial.distance import cdist

    odd, survey, n, d = setup.odd, setup.survey, setup.table.n, setup.table.d
    assert odd is not None
    points, weights = odd.rows.astype(np.float64), odd.weights * odd.count / len(odd.rows)
    costs, squares = squared_norms(points - survey.centre), cdist(points, points, "sqeuclidean")
    # Zador's law: the error falls as k^(−2/d).
    total = n * np.mean(survey.weights * squared_norms(survey.probe)) / survey.scale**2
    marginal = total * 2 / d * k ** (-1 - 2 / d)
    picks: list[int] = []
    while len(picks) < most(k):
        gains = np.maximum(costs - squares, 0) @ weights
        if gains.max() <= marginal:
            break
        picks.append(int(gains.argmax()))
        costs = np.minimum(costs, squares[picks[-1]])
    return Outposts(np.arange(k - len(picks), k), _settled(points[picks], odd, survey.centre))


def given(setup: Setup, init: np.ndarray) -> Outposts:
    """Those of the starting centroids that lie among the odd rows."""
    assert setup.odd is not None
    places = np.flatnonzero(setup.bulk.distances(init) > setup.bulk.radius)[: len(init) - 1]
    return Outposts(places, _settled(init[places], setup.odd, setup.survey.centre))


def _settled(centroids: np.ndarray, odd: OddRows, centre: np.ndarray) -> np.ndarray:
    """After a round of Lloyd's algorithm, in which the centre stands for all other centroids."""
    from scipy.spatial.distance import cdist

    labels, centroids = cdist(odd.rows, np.vstack([centroids, centre])).argmin(1), centroids.copy()
    for label in range(len(centroids)):
        if (weights := odd.weights * (labels == label)).any():
            centroids[label] = np.average(odd.rows.astype(np.float64), axis=0, weights=weights)
    return centroids
