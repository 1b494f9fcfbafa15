"""The register-blocked search of every subspace at once, in float32."""

import numpy as np

from re_dist.vectors.frame import aligned, frozen, pad_columns
from re_dist.vectors.simd.lanes import LANES, kernel, load, padded, splat, store
from re_dist.vectors.simd.tile import GROUP, lowest_scores, transpose


def search_subspaces(points: np.ndarray, codebooks: np.ndarray) -> tuple[np.ndarray, ...]:
    """(M, n) each: the winners, half their margins, and their squared lengths plus the parts'."""
    (subspaces, size, _), n = codebooks.shape, len(points)
    if n % LANES or points.shape[1] % LANES or points.dtype != np.float32:
        points = pad_columns(np.pad(points, ((0, -n % LANES), (0, 0))), np.float32)
    negated = np.negative(codebooks, dtype=np.float32, order="C")
    numbers = np.minimum(np.arange(padded(size, GROUP), dtype=np.int32), size - 1)
    bias = np.full((subspaces, len(numbers)), np.inf, np.float32)
    bias[:, :size] = np.einsum("mij,mij->mi", negated, negated) / 2
    found = np.zeros((subspaces, len(points)), np.int32)
    margins, norms = np.empty((2, *found.shape), np.float32)
    tile = aligned((points.shape[1], LANES), np.float32)
    _search(frozen(points), negated, numbers, bias, tile, found, margins, norms)
    return found[:, :n], margins[:, :n], norms[:, :n]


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
