"""Ranking points by their distance, in int8. A row's answer depends on no other row."""

from typing import Any, NamedTuple

import numpy as np

from re_dist.native import Matrix, Out, Vector, inlined, kernel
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
from re_dist.vectors.simd.lanes import (
    LANES,
    aligned,
    fused,
    load,
    load_one,
    padded,
    prefetch,
    store,
)
from re_dist.vectors.simd.tile import GROUP, transpose_square

COLUMN_BITS = 14
"""The most of a float32's last bits that carry its column. The rest order it to 0.2%."""


class Chosen(NamedTuple):
    """Some rows of a table that is padded to whole vectors."""

    table: Matrix[np.float32]
    numbers: Vector[np.int64]


class Scratch(NamedTuple):
    line: Matrix[np.float32]  # (1, d in whole blocks)
    packed: Packed
    tile: Tile
    left_squares: Vector[np.float32]  # (16,)
    right_squares: Vector[np.float32]
    square: Matrix[np.float32]  # (16, 16)


def squares_about(origin: np.ndarray, left: Chosen, right: Chosen) -> np.ndarray:
    """(n, m) squared distances, off by about 0.4% of the product of those two from `origin`."""
    n, m, d = len(left.numbers), len(right.numbers), len(origin)
    scratch = Scratch(
        aligned((1, padded(d, BLOCK)), np.float32),
        new_packed(padded(m), d),
        new_tile(d),
        np.zeros(LANES, np.float32),
        np.zeros(padded(m), np.float32),
        aligned((LANES, LANES), np.float32),
    )
    _squares(origin, left, right, scratch, out := np.empty((padded(n), padded(m)), np.float32))
    return out[:n, :m]


def least(squares: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's `count` least float32 values, in order. It overwrites them.

    Values below 0 come first, in any order.
    """
    # Floats above 0 sort as their bits do, and their last bits can carry the column.
    keys, width = squares.view(np.int32), squares.shape[1]
    if (mask := (1 << width.bit_length()) - 1) >> COLUMN_BITS:
        keys, mask = keys.astype(np.int64) << 32, (1 << 32) - 1
    keys &= ~mask
    keys |= np.arange(width, dtype=keys.dtype)
    keys.partition(count - 1, axis=1)
    return np.sort(keys[:, :count], axis=1) & mask


@inlined
def _take(origin: Any, chosen: Chosen, place: int, line: Any) -> Any:
    """line ← a chosen row less the origin, which is then `measured`."""
    d, later = len(origin), chosen.numbers[min(place + 4, len(chosen.numbers) - 1)]
    for at in range(0, d, LANES):
        prefetch(chosen.table, later * d + at)
        store(line, at, load(chosen.table, chosen.numbers[place] * d + at) - load(origin, at))
    return measured(line, 0)


@kernel
def _squares(
    origin: Vector[np.float32],
    left: Chosen,
    right: Chosen,
    scratch: Out[Scratch],
    out: Out[Matrix[np.float32]],
) -> None:
    line, packed, tile, width = scratch.line, scratch.packed, scratch.tile, out.shape[1]
    for j in range(len(right.numbers)):
        scratch.right_squares[j], longest, largest = _take(origin, right, j, line)
        pack_centroid(line, 0, longest, largest, packed, j)
        packed.units[j] *= -2
    for first in range(0, len(left.numbers), LANES):
        for lane in range(min(LANES, len(left.numbers) - first)):
            scratch.left_squares[lane], longest, largest = _take(origin, left, first + lane, line)
            pack_row(line, 0, longest, largest, tile, lane)
        close_tile(tile)
        units, squares = load(tile.units, 0), load(scratch.left_squares, 0)
        for column in range(0, width, LANES):
            for group in range(column, column + LANES, GROUP):
                multiply(tile, packed, group)
                for j in range(group, group + GROUP):
                    dot = load(tile.dots, (j - group) * LANES) * units
                    both = squares + load_one(scratch.right_squares, j)
                    apart = fused(dot, load_one(packed.units, j), both)
                    store(scratch.square, (j - column) * LANES, apart)
            transpose_square(scratch.square, 0, LANES, out, first * width + column, width)
