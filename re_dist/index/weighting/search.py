"""Choosing product codes for the error that they cause in a search's scores.

A row's code leaves the error e. For a query q, an inner product is then off by q·e, and half a
squared distance by (q − x)·e + ½‖e‖². Only the queries near the row matter. Their mean gives a
bias, which does harm where it differs between rows, and their spread gives noise. So a code should
minimise

    eᵀ·spread·e + weight · (bias − usual bias)²

which extends the loss of Guo et al. (ICML 2020). It is minimised one subspace at a time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from re_dist.vectors.frame import aligned, pad_columns
from re_dist.vectors.simd.lanes import LANES, fused, kernel, least, load, minimum, splat, store

SWEEPS = 2
"""Over the subspaces. A third changes few codes."""


@dataclass(frozen=True)
class Weighting:
    """The queries near a row x with centroid c have the mean `origin + along·x + across·c`.

    Under l2 that is the mean of q − x. `spread` is their (d, d) covariance about it.
    """

    spread: np.ndarray
    origin: np.ndarray
    along: float
    across: float
    by_distance: bool
    weight: float = 1.0
    usual_bias: float = 0.0

    def means(self, points: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return self.origin + (self.along + self.across) * points - self.across * targets

    def biases(self, means: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", means + errors / 2 if self.by_distance else means, errors)


class Tables(NamedTuple):
    words: np.ndarray  # (M, length, K)
    weighed: np.ndarray  # (M, K, length): each word times its subspace's block of the spread
    sizes: np.ndarray  # (M, K) half of word · weighed word
    halves: np.ndarray  # (M, K) half of each word's squared length under l2, and otherwise 0
    spread: np.ndarray  # (d, padded d)
    weight: float


class WeightedSearch:
    """Betters the nearest codes in (M, K, length) `codebooks`."""

    def __init__(self, codebooks: np.ndarray, weighting: Weighting) -> None:
        (subspaces, _, length), spread = codebooks.shape, weighting.spread
        blocks = spread.reshape(subspaces, length, subspaces, length).diagonal(0, 0, 2)
        weighed = np.einsum("mki,ijm->mkj", codebooks, blocks, order="C")
        self._codebooks, self._weighting = codebooks, weighting
        self._tables = Tables(
            np.ascontiguousarray(codebooks.mT),
            weighed,
            (codebooks * weighed).sum(axis=2) / 2,
            np.square(codebooks).sum(axis=2) * np.float32(weighting.by_distance / 2),
            pad_columns(spread, np.float32),
            weighting.weight / 2,
        )

    def errors(self, targets: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return targets - self._codebooks[np.arange(codes.shape[1]), codes].reshape(targets.shape)

    def __call__(self, points: np.ndarray, targets: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """`targets` are the points less their centroids, and `codes` (n, M) uint8."""
        weighting, codes, errors = self._weighting, codes.copy(), self.errors(targets, codes)
        means = weighting.means(points, targets)
        biases = weighting.biases(means, errors) - np.float32(weighting.usual_bias)
        if weighting.by_distance:
            means += targets
        costs, shifts = aligned((2, self._codebooks.shape[1]), np.float32)
        pull = np.empty(self._codebooks.shape[2], np.float32)
        _revisit(
            codes, errors @ self._tables.spread, means, biases, self._tables, costs, shifts, pull
        )
        return codes


@kernel
def _revisit(
    codes: np.ndarray,
    slopes: np.ndarray,
    means: np.ndarray,
    biases: np.ndarray,
    tables: Tables,
    costs: np.ndarray,
    shifts: np.ndarray,
    pull: np.ndarray,
) -> None:
    """`slopes` is spread·e for each row. A word adds its `shifts` entry to the row's bias."""
    words, width = tables.words, slopes.shape[1]
    subspaces, length, size = words.shape
    for i in range(len(codes)):
        bias, unchanged = biases[i], 0
        for visit in range(SWEEPS * subspaces):
            m = visit % subspaces
            old, first = codes[i, m], m * length
            bias -= tables.halves[m, old]
            for j in range(length):
                pull[j] = -(slopes[i, first + j] + tables.weighed[m, old, j])
                bias += means[i, first + j] * words[m, j, old]
            lowest = splat(costs, np.inf)
            for at in range(0, size, LANES):
                noise, shift = load(tables.sizes, m * size + at), load(tables.halves, m * size + at)
                for j in range(length):
                    word = load(words, (first + j) * size + at)
                    noise = fused(splat(costs, pull[j]), word, noise)
                    shift = fused(splat(costs, -means[i, first + j]), word, shift)
                after = shift + splat(costs, bias)
                cost = fused(splat(costs, tables.weight) * after, after, noise)
                store(costs, at, cost)
                store(shifts, at, shift)
                lowest = minimum(cost, lowest)
            best, new = least(lowest), int(old)
            unchanged += 1
            if -np.inf < best < costs[old]:  # a row whose costs overflow keeps its code
                new, unchanged = 0, 0
                while costs[new] != best:
                    new += 1
                codes[i, m] = new
                for j in range(length):
                    step, row = (
                        splat(costs, words[m, j, old] - words[m, j, new]),
                        (first + j) * width,
                    )
                    for at in range(0, width, LANES):
                        slope = load(slopes, i * width + at)
                        store(
                            slopes,
                            i * width + at,
                            fused(step, load(tables.spread, row + at), slope),
                        )
            bias += shifts[new]
            if unchanged == subspaces:
                break
