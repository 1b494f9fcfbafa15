"""Matrix products in bytes, off by about 0.2% of the product of a row's and a column's length."""

import numpy as np

from re_dist.native import Matrix, Out, inlined, kernel
from re_dist.vectors.simd.bytes import (
    BLOCK,
    Packed,
    Tile,
    close_tile,
    measured,
    multiply,
    new_packed,
    new_tile,
    pack_centroid,
    pack_row,
)
from re_dist.vectors.simd.lanes import LANES, aligned, load, load_one, padded, store
from re_dist.vectors.simd.tile import GROUP, transpose_square


class RoughMatrix:
    """A (d, m) matrix as the right side of products."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._width, matrix = matrix.shape[1], _whole(matrix)
        self._d, self._packed = len(matrix), new_packed(matrix.shape[1], len(matrix))
        _pack_columns(matrix, self._lines(), self._packed)

    def after(self, left: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """left @ it, in float32. `out` has whole vectors in its rows, and room for more rows."""
        transposed = left.flags.f_contiguous and not left.flags.c_contiguous
        if out is None:
            out = np.empty((padded(len(left)), padded(self._width)), np.float32)
        given, square = _whole(left.T if transposed else left), aligned((LANES, LANES), np.float32)
        scratch = self._lines(), new_tile(self._d), square
        _multiply(given, transposed, self._packed, *scratch, out[: padded(len(left))])
        return out[: len(left), : self._width]

    def _lines(self) -> np.ndarray:
        return aligned((LANES, padded(self._d, BLOCK)), np.float32)


def _whole(matrix: np.ndarray) -> np.ndarray:
    """In float32, with zeros up to multiples of sixteen."""
    spare = [(0, -length % LANES) for length in matrix.shape]
    return np.ascontiguousarray(np.pad(matrix, spare) if np.any(spare) else matrix, np.float32)


@inlined
def _columns(matrix: np.ndarray, first: int, lines: np.ndarray) -> None:
    """lines ← sixteen columns."""
    height, width = matrix.shape
    for row in range(0, height, LANES):
        transpose_square(matrix, row * width + first, width, lines, row, lines.shape[1])


@kernel
def _pack_columns(
    matrix: Matrix[np.float32], lines: Out[Matrix[np.float32]], packed: Out[Packed]
) -> None:
    for first in range(0, matrix.shape[1], LANES):
        _columns(matrix, first, lines)
        for lane in range(LANES):
            _, longest, largest = measured(lines, lane)
            pack_centroid(lines, lane, longest, largest, packed, first + lane)


@kernel
def _multiply(
    left: Matrix[np.float32],
    transposed: bool,
    right: Packed,
    lines: Out[Matrix[np.float32]],
    tile: Out[Tile],
    square: Out[Matrix[np.float32]],
    out: Out[Matrix[np.float32]],
) -> None:
    (height, width), d = out.shape, left.shape[1]
    for first in range(0, height, LANES):
        if transposed:
            _columns(left, first, lines)
        for lane in range(LANES):
            for at in range(0, 0 if transposed else d, LANES):
                store(lines, lane * lines.shape[1] + at, load(left, (first + lane) * d + at))
            _, longest, largest = measured(lines, lane)
            pack_row(lines, lane, longest, largest, tile, lane)
        close_tile(tile)
        for column in range(0, width, LANES):
            for group in range(0, LANES, GROUP):
                multiply(tile, right, column + group)
                for j in range(GROUP):
                    units = load(tile.units, 0) * load_one(right.units, column + group + j)
                    store(square, (group + j) * LANES, load(tile.dots, j * LANES) * units)
            transpose_square(square, 0, LANES, out, first * width + column, width)
