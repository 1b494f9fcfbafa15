"""k-means on rows that are seen once: each centroid is the mean of all that it was ever given.

Earlier rows live on as their centroid and its weight. Averaging alone would leave every centroid
where the first rows were, so two clusters also merge wherever splitting a third gains more.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csc_array

from re_dist.common.threads import each, spans
from re_dist.core.sharded import BLOCK
from re_dist.quantisers.kmeans import moves
from re_dist.quantisers.kmeans.model import Clusters
from re_dist.quantisers.kmeans.neighbours import neighbours
from re_dist.vectors.normalisation import normalisation_for
from re_dist.vectors.search import squared_norms

MOST_ROUNDS = 4
"""Of moves, for one batch. Each can double the centroids in a new region, and costs a search."""
SEARCHED_ROWS = BLOCK // 8
"""By one thread at once. Fewer share a small batch among more threads, and repeat more set-up."""


@dataclass(frozen=True)
class Summary:
    """(k, d) `centroids`, and the (k,) float64 `weights` of the rows behind them."""

    centroids: np.ndarray
    weights: np.ndarray

    def absorb(self, rows: np.ndarray, weights: np.ndarray, spherical: bool) -> Self:
        """With (n, d) more rows. If `spherical`, all are unit vectors, and centroids stay so."""
        k, dtype = len(self.centroids), self.centroids.dtype

        def nearest(centroids: np.ndarray) -> np.ndarray:
            model, parts = Clusters(centroids.astype(dtype)), spans(len(rows), SEARCHED_ROWS)
            return np.concatenate(each(lambda part: model.encode(rows[part]), parts))

        groups = _Groups(
            np.concatenate([self.centroids, rows], dtype=np.float64),
            np.concatenate([self.weights, weights]),
            np.concatenate([np.arange(k), nearest(self.centroids)]),
            self.centroids,
        )
        for _ in range(MOST_ROUNDS if k > 1 else 0):
            if not groups.move():
                break
            groups.relabel(k, nearest(groups.means))
        means, mass = groups.means, groups.mass
        if spherical:  # the weight becomes the length of the rows' sum
            lengths = np.linalg.norm(means, axis=1, keepdims=True)
            means = np.divide(means, lengths, out=self.centroids.astype(float), where=lengths > 0)
            mass = mass * lengths[:, 0]
        return type(self)(means.astype(dtype), mass)


class _Groups:
    """Weighted points with labels, and each label's `mass` and `means`."""

    def __init__(
        self, points: np.ndarray, weights: np.ndarray, labels: np.ndarray, centroids: np.ndarray
    ) -> None:
        self._points, self._weights, self._labels = points, weights, labels
        self.means = centroids.astype(np.float64)
        self._average()

    def move(self) -> bool:
        """Make the moves that lower the points' error, and say if there were any."""
        beyond, gains = self._halves()
        normalised = normalisation_for(self.means, np.dtype(np.float64)).apply(self.means)
        close = neighbours(normalised, 2)[:, 1:]
        costs = moves.merging_costs(self.means, self.mass, close[:, 0])
        taken, split = moves.choose(costs, gains, close, 1.0, len(costs))
        if not len(taken):
            return False
        merged, parted = np.arange(len(costs)), np.arange(len(costs))
        merged[taken], parted[split] = close[taken, 0], taken
        leaves = beyond & (parted[self._labels] != self._labels)
        self._labels = np.where(leaves, parted[self._labels], merged[self._labels])
        self._average()
        return True

    def relabel(self, first: int, labels: np.ndarray) -> None:
        """Give these labels to the points from `first` on."""
        self._labels[first:] = labels
        self._average()

    def _average(self) -> None:
        self.mass, sums = self._totals(self._weights, self._points)
        np.divide(sums, self.mass[:, None], out=self.means, where=self.mass[:, None] > 0)

    def _halves(self) -> tuple[np.ndarray, np.ndarray]:
        """The points on the far side of each group's cut, and the error that the cut saves.

        A cut lies through the mean, across the direction of the group's costliest point. The half
        that is lighter counts as the far one, so that the heavier keeps its label.
        """
        labels, gaps = self._labels, self._points - self.means[self._labels]
        costliest, order = np.zeros(len(self.mass), int), self._weights * squared_norms(gaps)
        order = np.argsort(order, kind="stable")
        costliest[labels[order]] = order
        beyond = np.einsum("ij,ij->i", gaps, gaps[costliest][labels]) > 0
        mass, sums = self._totals(self._weights * beyond, gaps)
        halves = moves.halve(self.mass, mass, sums, np.arange(len(mass)))
        return beyond ^ (2 * mass > self.mass)[labels], halves.gains

    def _totals(self, weights: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        k, n = len(self.means), len(weights)
        members = csc_array((weights, self._labels, np.arange(n + 1)), shape=(k, n))
        return np.bincount(self._labels, weights, k), members @ vectors
