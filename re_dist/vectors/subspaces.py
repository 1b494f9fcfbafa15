"""The register-blocked search of every subspace at once, in float32."""

import numpy as np

from re_dist.native import Array3, Matrix, Out, Vector, kernel
from re_dist.vectors.simd.lanes import LANES, aligned, load, padded, splat, store
from re_dist.vectors.simd.tile import GROUP, lowest_scores, transpose
from re_dist.vectors.tables import pad_columns


class Subspaces:
    """For (M, K, length) codebooks."""

    def __init__(self, codebooks: np.ndarray) -> None:
        subspaces, size, _ = codebooks.shape
        self._negated = negated = np.negative(codebooks, dtype=np.float32, order="C")
        self._numbers = np.minimum(np.arange(padded(size, GROUP), dtype=np.int32), size - 1)
        self._bias = np.full((subspaces, len(self._numbers)), np.inf, np.float32)
        self._bias[:, :size] = np.einsum("mij,mij->mi", negated, negated) / 2

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """(M, n) each: the winners, half their margins, and squared lengths of winner and part."""
        n = len(points)
        if n % LANES or points.shape[1] % LANES or points.dtype != np.float32:
            points = pad_columns(np.pad(points, ((0, -n % LANES), (0, 0))), np.float32)
        found = np.zeros((len(self._bias), len(points)), np.int32)
        margins, norms = np.empty((2, *found.shape), np.float32)
        tile = aligned((points.shape[1], LANES), np.float32)
        _search(
            np.ascontiguousarray(points),
            self._negated,
            self._numbers,
            self._bias,
            tile,
            found,
            margins,
            norms,
        )
        return found[:, :n], margins[:, :n], norms[:, :n]


@kernel
def _search(
    points: Matrix[np.float32],
    negated: Array3[np.float32],
    numbers: Vector[np.int32],
    bias: Matrix[np.float32],
    tile: Out[Matrix[np.float32]],
    found: Out[Matrix[np.int32]],
    margins: Out[Matrix[np.float32]],
    norms: Out[Matrix[np.float32]],
) -> None:
    subspaces, _, length = negated.shape
    for first in range(0, len(points), LANES):
        transpose(points, first, tile)
        for m in range(subspaces):
            dims, best, margin = (m * length, length), found[m, first:], margins[m, first:]
            lowest_scores(tile, dims, negated[m], numbers, bias[m], best, margin)
            squares = splat(tile, 0.0)
            for j in range(m * length, (m + 1) * length):
                values = load(tile, j * LANES)
                squares = squares + values * values
            store(norms, m * len(points) + first, squares)
            for lane in range(LANES):
                norms[m, first + lane] += 2 * bias[m, best[lane]]
