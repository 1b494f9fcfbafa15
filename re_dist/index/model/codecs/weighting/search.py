"""Choosing codes for the error that they cause in a search's scores.

A row's code leaves the error e. For a query q, an inner product is then off by q·e, and half a
squared distance by (q − x)·e + ½‖e‖². Only the queries near the row matter. Their mean gives a
bias, which does harm where it differs between rows, and their spread gives noise. So a code should
minimise

    eᵀ·spread·e + weight · (bias − usual bias)²

which extends the loss of Guo et al. (ICML 2020). It is minimised one subspace at a time, among
the codewords near the one that the code has.
"""

from dataclasses import dataclass

import numpy as np

from re_dist.common.threads import spans
from re_dist.index.model.codecs.weighting.kernels import Tables, revisit
from re_dist.vectors.search import squared_norms
from re_dist.vectors.simd.lanes import aligned
from re_dist.vectors.tables import decoded, pad_columns
from re_dist.vectors.vicinity import NEARBY, vicinities

SWEEPS = 2
"""Over the subspaces. A third changes few codes."""
LONG = 16
"""Longer subspaces take one sweep more, as a vicinity there holds fewer of the good codewords."""
CANCELLED, EXPECTED = 0.7, 0.4
"""Where a row's squared length is stored, it takes out this share of the bias, and adds this share
of the squared error. All of the first suits the nearest queries, and all of the second far ones.
"""


@dataclass(frozen=True)
class Weighting:
    """The queries near a row x with centroid c have the mean `origin + along·x + across·c`.

    Under l2 that is the mean of q − x. `spread` is their (d, d) covariance about it. It is
    empty if the codes are the nearest, and only their stored lengths are corrected.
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
        return np.einsum(
            "...j,...j->...", means + errors / 2 if self.by_distance else means, errors
        )

    def corrections(
        self, points: np.ndarray, targets: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        """What to add to each row's squared distances."""
        biases = self.biases(self.means(points, targets), errors)
        return EXPECTED * squared_norms(errors) - 2 * CANCELLED * biases


def best_candidates(
    weighting: Weighting,
    codebooks: np.ndarray,
    found: np.ndarray,
    points: np.ndarray,
    targets: np.ndarray,
) -> np.ndarray:
    """(n, S·B) additive codes: in each part, the best of the (S, n, count, B) that were `found`.

    The noise that two parts make together is left out.
    """
    (splits, n, count, _), length = found.shape, codebooks.shape[3]
    means, rows = weighting.means(points, targets), np.arange(n)
    noise, biases = np.empty((2, splits, n, count), np.float32)
    for s, part in enumerate(spans(splits * length, length)):
        spread = np.ascontiguousarray(weighting.spread[part, part])
        for at in spans(n, 32):  # so that the errors stay in the cache
            errors = targets[at, None, part] - codebooks[s, 0, found[s, at, :, 0]]
            for m in range(1, codebooks.shape[1]):
                errors -= codebooks[s, m, found[s, at, :, m]]
            weighed = (errors.reshape(-1, length) @ spread).reshape(errors.shape)
            noise[s, at] = np.einsum("...j,...j->...", weighed, errors)
            biases[s, at] = weighting.biases(means[at, None, part], errors)
    picks, bias = np.zeros((splits, n), np.intp), biases[:, :, 0].sum(axis=0) - weighting.usual_bias
    for s in [*range(splits)] * SWEEPS:
        bias -= biases[s, rows, picks[s]]
        losses = noise[s] + weighting.weight * np.square(bias[:, None] + biases[s])
        picks[s] = losses.argmin(axis=1)
        bias += biases[s, rows, picks[s]]
    return np.hstack([found[s, rows, picks[s]] for s in range(splits)])


class WeightedSearch:
    """Betters the nearest codes in (M, K, length) `codebooks`."""

    def __init__(self, codebooks: np.ndarray, weighting: Weighting) -> None:
        (subspaces, _, length), spread = codebooks.shape, weighting.spread
        blocks = spread.reshape(subspaces, length, subspaces, length).diagonal(0, 0, 2)
        weighed = np.einsum("mki,ijm->mkj", codebooks, blocks, order="C")
        self._codebooks, self._weighting = codebooks, weighting
        sizes = (codebooks * weighed).sum(axis=2) / 2
        halves = np.square(codebooks).sum(axis=2) * np.float32(weighting.by_distance / 2)
        self._tables = Tables(
            vicinities(-codebooks, sizes, halves),
            np.ascontiguousarray(codebooks),
            weighed,
            pad_columns(spread, np.float32),
            weighting.weight / 2,
        )

    def __call__(self, points: np.ndarray, targets: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """`targets` are the points less their centroids, and `codes` (n, M) uint8."""
        weighting, codes = self._weighting, codes.copy()
        errors = targets - decoded(self._codebooks, codes)
        means = weighting.means(points, targets)
        biases = weighting.biases(means, errors) - np.float32(weighting.usual_bias)
        if weighting.by_distance:
            means += targets
        slopes, shifts = errors @ self._tables.spread, aligned((NEARBY,), np.float32)
        _, size, length = self._codebooks.shape
        sweeps = SWEEPS + (length > LONG and size > NEARBY)
        order, ends = np.empty(len(codes), np.int32), np.empty(size + 1, np.int32)
        revisit(codes, slopes, means, biases, self._tables, sweeps, shifts, order, ends)
        return codes
