"""Starting codebooks, from a pool of rotated rows."""

import numpy as np

from re_dist.common.threads import each
from re_dist.native import Matrix, Out, Vector, kernel
from re_dist.vectors.simd.lanes import LANES, aligned, load, minimum, splat, store, total
from re_dist.vectors.tables import pad_columns

ROWS_A_CODEWORD = 8
"""Codewords are drawn from the first rows of the pool, if those hold enough different parts."""


def seed_codebooks(rotated: np.ndarray, subspaces: int, size: int, seed: int) -> np.ndarray:
    """(M, K, length) parts of rows, drawn by squared distance as in k-means++.

    Codewords repeat only where the pool has too few different parts.
    """
    parts = np.split(rotated, subspaces, axis=1)

    def codewords(m: int, rows: int) -> np.ndarray:
        columns, picks = pad_columns(parts[m][:rows].T, np.float32), np.zeros(size, np.int64)
        squares = aligned((columns.shape[1],), np.float32)
        squares[:rows] = np.inf
        draws = np.random.default_rng([seed, m]).random(size)
        picks[0] = draws[0] * rows
        count = _draw(columns, draws, squares, np.empty(len(squares) // LANES), picks)
        if count < size and rows < len(rotated):
            return codewords(m, len(rotated))
        return np.resize(parts[m][picks[:count]], (size, len(columns)))

    first = min(ROWS_A_CODEWORD * size, len(rotated))
    return np.array(each(lambda m: codewords(m, first), range(subspaces)), np.float32)


@kernel
def _draw(
    columns: Matrix[np.float32],
    draws: Vector[np.float64],
    squares: Out[Vector[np.float32]],
    ladder: Out[Vector[np.float64]],
    picks: Out[Vector[np.int64]],
) -> int:
    """Follow the first of `picks` with others, and say how many there are then."""
    length, width = columns.shape
    for count in range(1, len(picks)):
        whole = 0.0
        for at in range(0, width, LANES):
            sums = splat(squares, 0.0)
            for j in range(length):
                gap = load(columns, j * width + at) - splat(squares, columns[j, picks[count - 1]])
                sums = sums + gap * gap
            sums = minimum(sums, load(squares, at))
            store(squares, at, sums)
            ladder[at // LANES] = whole = whole + total(sums)
        if not whole > 0:
            return count
        left, rung = draws[count] * whole, 0
        while ladder[rung] <= left and ladder[rung] < whole:
            rung += 1
        left -= ladder[rung - 1] if rung else 0.0
        for i in range(rung * LANES, (rung + 1) * LANES):
            if squares[i] > 0 and left >= 0:
                picks[count], left = i, left - squares[i]
    return len(picks)
