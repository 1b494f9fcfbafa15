"""Inner products in bytes, at up to four times the rate of float32.

Each vector is rounded on its own scale: a row to 7 bits and a centroid to 8. The scale also keeps
every 128 dimensions so short that their product fits in 16 bits, where AVX2 adds twice as many at
once. A product is then off by about 0.2% of the two lengths' product, and is the same on every
processor.
"""

from typing import Any, NamedTuple

import numpy as np

from re_dist.native import Matrix, Vector, inlined, intrinsics_of
from re_dist.vectors.simd.lanes import LANES, aligned, greatest, load, maximum, padded, splat, total
from re_dist.vectors.simd.tile import GROUP, transpose

DIMENSIONS = range(32, 1 << 15)
"""Shorter rows gain nothing, and the products of longer ones could be inexact in float32."""
BLOCK = 4 * LANES
"""Values that are packed at once. A quad is an int32 with one from each of four vectors."""
SEGMENT = 2 * BLOCK
"""Values whose products are summed in 16 bits. More take fewer instructions, and round harder."""
LONGEST_SEGMENT = np.float32(175)
"""In levels. Rounding adds less than 6, and 181² fits in an int16."""
ROW_ZERO = 64
"""Rows are unsigned, from 1 to 127, which AVX2 multiplies without saturating."""
TINY = np.float32(1e-30)
ROUNDER = np.float32(1.5 * 2**23)
"""Adding it drops a float32's fraction, and leaves the integer in its low bits."""

_intrinsic = intrinsics_of("re_dist.vectors.simd.ir.bytes")
_store_quads, _zero_offset, _products = map(
    _intrinsic, ("store_quads", "zero_offset", "group_products")
)


class Packed(NamedTuple):
    """Centroids, of which there is room for a multiple of GROUP."""

    quads: Matrix[np.int32]
    offsets: Matrix[np.int32]  # (count, segments): they take ROW_ZERO out of the products
    units: Vector[np.float32]  # what one level is worth


class Tile(NamedTuple):
    """Sixteen rows, and their products with a group of centroids."""

    rows: Matrix[np.int32]  # (16, quads)
    columns: Matrix[np.int32]  # (quads, 16)
    units: Vector[np.float32]
    dots: Matrix[np.float32]  # (GROUP, 16), in levels


def new_packed(count: int, d: int) -> Packed:
    count, segments = padded(count, GROUP), padded(d, SEGMENT) // SEGMENT
    quads = aligned((count, padded(d, BLOCK) // 4), np.int32)
    return Packed(quads, np.zeros((count, segments), np.int32), np.zeros(count, np.float32))


def new_tile(d: int) -> Tile:
    rows, columns = aligned((2, LANES, padded(d, BLOCK) // 4), np.int32)
    dots = aligned((GROUP, LANES), np.float32)
    return Tile(rows, columns.reshape(-1, LANES), np.zeros(LANES, np.float32), dots)


@inlined
def measured(values: Any, i: int) -> Any:
    """The squares of row i's length, of its longest segment's, and of its largest value."""
    width, bound = values.shape[1], splat(values, TINY)
    squares, longest = np.float32(0), TINY
    for segment in range(i * width, (i + 1) * width, SEGMENT):
        sums = splat(values, 0.0)
        for at in range(segment, min(segment + SEGMENT, (i + 1) * width), BLOCK):
            a, b = load(values, at), load(values, at + LANES)
            c, d = load(values, at + 2 * LANES), load(values, at + 3 * LANES)
            a, b, c, d = a * a, b * b, c * c, d * d
            sums = sums + ((a + b) + (c + d))
            bound = maximum(maximum(maximum(a, b), maximum(c, d)), bound)
        own = total(sums)
        squares, longest = squares + own, max(longest, own)
    return squares, longest, greatest(bound)


@inlined
def _unit(longest: float, largest: float, top: int) -> float:
    """What a level is worth, so that none passes `top`."""
    return np.sqrt(
        max(largest * np.float32(1 / top**2), longest * np.float32(1 / LONGEST_SEGMENT**2))
    )


@inlined
def _round(values: Any, i: int, unit: float, zero: int, quads: Any, j: int, flipped: int) -> None:
    width, factor, shift = (
        values.shape[1],
        splat(values, np.float32(1) / unit),
        splat(values, ROUNDER + zero),
    )
    for at in range(0, width, BLOCK):
        first = i * width + at
        a, b = load(values, first), load(values, first + LANES)
        c, d = load(values, first + 2 * LANES), load(values, first + 3 * LANES)
        parts = a * factor + shift, b * factor + shift, c * factor + shift, d * factor + shift
        _store_quads(quads, (j * width + at) >> 2, parts, flipped)


@inlined
def pack_row(values: Any, i: int, longest: float, largest: float, tile: Tile, lane: int) -> None:
    """`values`: float32, in whole blocks, and `measured`."""
    tile.units[lane] = unit = _unit(longest, largest, ROW_ZERO - 1)
    _round(values, i, unit, ROW_ZERO, tile.rows, lane, 0)


@inlined
def pack_centroid(
    values: Any, i: int, longest: float, largest: float, packed: Packed, j: int
) -> None:
    packed.units[j] = unit = _unit(longest, largest, 127)
    _round(values, i, unit, 128, packed.quads, j, 0x80808080)
    count = packed.quads.shape[1]
    for segment in range(packed.offsets.shape[1]):
        first = segment * (SEGMENT // 4)
        some = min(SEGMENT // 4, count - first)
        packed.offsets[j, segment] = _zero_offset(packed.quads, j * count + first, some)


@inlined
def rounding_error(values: Any, i: int, unit: float) -> float:
    """The distance between row i and its levels."""
    width, factor, shift = (
        values.shape[1],
        splat(values, np.float32(1) / unit),
        splat(values, ROUNDER),
    )
    squares = splat(values, 0.0)
    for at in range(i * width, (i + 1) * width, LANES):
        level = load(values, at) * factor
        lost = level + shift - shift - level
        squares = squares + lost * lost
    return np.sqrt(total(squares)) * unit


@inlined
def close_tile(tile: Tile) -> None:
    """After the last `pack_row`, and before `multiply`."""
    transpose(tile.rows, 0, tile.columns)


@inlined
def multiply(tile: Tile, packed: Packed, first: int) -> None:
    """Fill `tile.dots` for the group of centroids from `first` on."""
    _products(tile.columns, packed.quads, packed.offsets, first, tile.dots)
