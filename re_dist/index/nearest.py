"""The exact nearest codewords or centroids of a block of rows, by the register-blocked search.

On a block of short subvectors, FAISS's own search takes many times as long.
"""

import math

import numpy as np

from re_dist.vectors.frame import aligned, frame_around, frozen, pad_columns
from re_dist.vectors.search import nearest
from re_dist.vectors.simd.lanes import LANES, kernel, load, padded, splat, store
from re_dist.vectors.simd.tile import GROUP, lowest_scores, transpose


class Codebooks:
    """(M, K, length) float32 codewords. Centroids are one codebook."""

    def __init__(self, words: np.ndarray) -> None:
        subspaces, size, length = words.shape
        side_by_side = words.transpose(1, 0, 2).reshape(size, -1)
        self._frame = frame_around(side_by_side, np.dtype(np.float32))
        framed = self._frame.enter(side_by_side).reshape(size, subspaces, length)
        self._words = np.ascontiguousarray(framed.transpose(1, 0, 2))
        self._negated = -self._words
        self._numbers = np.minimum(np.arange(padded(size, GROUP), dtype=np.int32), size - 1)
        self._bias = np.full((subspaces, len(self._numbers)), np.inf, np.float32)
        self._bias[:, :size] = np.square(self._words).sum(axis=2) / 2

    def nearest(self, rows: np.ndarray) -> np.ndarray:
        """(n, M) int32. Whatever float32 leaves in doubt goes to the search that has float64."""
        (subspaces, _, length), n = self._words.shape, len(rows)
        points = self._frame.enter(rows)
        if n % LANES or points.shape[1] % LANES:
            points = pad_columns(np.pad(points, ((0, -n % LANES), (0, 0))), np.float32)
        found = np.zeros((subspaces, len(points)), np.int32)
        margins, norms = np.empty((2, *found.shape), np.float32)
        tile = aligned((points.shape[1], LANES), np.float32)
        _search(
            frozen(points), self._negated, self._numbers, self._bias, tile, found, margins, norms
        )
        # A close rival is no longer than the winner and twice the row, so this covers it too.
        rounding = 2.0**-23 * (16 + 4 * math.sqrt(length))
        for m, words in enumerate(self._words):
            sure = margins[m] > rounding * (norms[m] + 2 * self._bias[m, found[m]]) + 1e-36
            if len(doubtful := np.flatnonzero(~sure[:n])):
                part = points[doubtful, m * length : (m + 1) * length]
                found[m, doubtful] = nearest(part, words)[0]
        return found[:, :n].T


@kernel
def _search(
    points: np.ndarray,
    negated: np.ndarray,
    numbers: np.ndarray,
    bias: np.ndarray,
    tile: np.ndarray,
    found: np.ndarray,
    margins: np.ndarray,
    norms: np.ndarray,
) -> None:
    """Fill the (M, n) winners, their leads over the runners-up, and the parts' squared lengths."""
    subspaces, _, length = negated.shape
    for first in range(0, len(points), LANES):
        transpose(points, first, tile)
        for m in range(subspaces):
            dims, best, lead = (m * length, length), found[m, first:], margins[m, first:]
            lowest_scores(tile, dims, negated[m], numbers, bias[m], best, lead)
            squares = splat(tile, 0.0)
            for j in range(m * length, (m + 1) * length):
                values = load(tile, j * LANES)
                squares = squares + values * values
            store(norms, m * len(points) + first, squares)
