"""Each codeword's nearest others, laid across lanes so that a row's part meets them at once."""

from typing import Any, NamedTuple

import numpy as np

from re_dist.common.threads import each
from re_dist.native import Array3, Array4, inlined
from re_dist.vectors.simd.lanes import LANES, aligned, least, minimum, numbered

NEARBY = 2 * LANES
"""Codewords in a vicinity. More miss the best codeword less often, and leave the cache."""
AHEAD = 8
"""Rows by which memory is asked for in advance."""


class Vicinities(NamedTuple):
    """A codeword comes first in its own vicinity. A small codebook's codewords repeat."""

    codes: Array3[np.uint8]  # (M, K, NEARBY)
    values: Array4[np.float32]  # (M, K, length + terms, NEARBY) theirs, and then their terms


def vicinities(codebooks: np.ndarray, *terms: np.ndarray) -> Vicinities:
    """For (M, K, length) codebooks, with (M, K) `terms` that a search needs of each codeword."""
    subspaces, size, length = codebooks.shape
    numbers, places = np.arange(size, dtype=np.int32), np.arange(NEARBY) % size
    codewords = np.empty((subspaces, size, NEARBY), np.uint8)
    values = aligned((subspaces, size, length + len(terms), NEARBY), np.float32)

    def fill(m: int) -> None:
        codebook = codebooks[m] - codebooks[m].mean(axis=0, dtype=np.float64)
        codebook = (codebook / (np.abs(codebook).max() or 1)).astype(np.float32)
        halves = np.square(codebook).sum(axis=1) / 2
        apart = np.maximum(halves + halves[:, None] - codebook @ codebook.T, np.float32(1e-30))
        np.fill_diagonal(apart, 0)
        # Floats above 0 sort as their bits do, and their last byte can carry the codeword.
        codewords[m] = np.sort(apart.view(np.int32) & ~255 | numbers)[:, places] & 255
        whole = np.column_stack([codebooks[m], *(term[m] for term in terms)])
        values[m] = whole.take(codewords[m], axis=0).mT

    each(fill, range(subspaces))
    return Vicinities(codewords, values)


@inlined
def place_of_least(low: Any, high: Any) -> int:
    """In two vectors of costs, whose last five bits do not count. It is 0 unless that is finite."""
    best = np.float32(least(minimum(numbered(low, 0), numbered(high, LANES))))
    return int(best.view(np.int32)) & (NEARBY - 1) if abs(best) < np.inf else 0
