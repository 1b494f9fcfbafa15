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


class Int8Matrix:
    """A (d, m) matrix as the right side of products."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._d, self._width = padded(len(matrix)), matrix.shape[1]
        self._packed = new_packed(padded(self._width), self._d)
        _pack(*_lines_of(matrix.T), self._lines(), self._packed)

    def after(self, left: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """left @ it, in float32. `out` has whole vectors in its rows, and room for more rows."""
        if out is None:
            out = np.empty((padded(len(left)), padded(self._width)), np.float32)
        scratch = self._lines(), new_tile(self._d), aligned((LANES, LANES), np.float32)
        _multiply(*_lines_of(left), self._packed, *scratch, out[: padded(len(left))])
        return out[: len(left), : self._width]

    def _lines(self) -> np.ndarray:
        return aligned((LANES, padded(self._d, BLOCK)), np.float32)


def _lines_of(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """It in float32 with zeros up to multiples of sixteen, and whether that is transposed."""
    transposed = matrix.flags.f_contiguous and not matrix.flags.c_contiguous
    matrix = matrix.T if transposed else matrix
    spare = [(0, -length % LANES) for length in matrix.shape]
    whole = np.pad(matrix, spare) if np.any(spare) else matrix
    return np.ascontiguousarray(whole, np.float32), transposed


@inlined
def _take(matrix: np.ndarray, transposed: bool, first: int, lines: np.ndarray) -> None:
    """lines ← sixteen rows, or sixteen columns."""
    height, width = matrix.shape
    if transposed:
        for row in range(0, height, LANES):
            transpose_square(matrix, row * width + first, width, lines, row, lines.shape[1])
        return
    for lane in range(LANES):
        for at in range(0, width, LANES):
            store(lines, lane * lines.shape[1] + at, load(matrix, (first + lane) * width + at))


@kernel
def _pack(
    matrix: Matrix[np.float32],
    transposed: bool,
    lines: Out[Matrix[np.float32]],
    packed: Out[Packed],
) -> None:
    for first in range(0, len(packed.units), LANES):
        _take(matrix, transposed, first, lines)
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
    height, width = out.shape
    for first in range(0, height, LANES):
        _take(left, transposed, first, lines)
        for lane in range(LANES):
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
