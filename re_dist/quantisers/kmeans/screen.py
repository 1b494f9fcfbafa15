"""The candidate search in bytes, which takes a quarter of the multiplications.

A row and its candidates are taken from their common anchor, and each is rounded on its own scale:
the row to 7 bits and the candidate to 8. A score is then off by about 0.5% of the product of those
two lengths at most, wherever the points lie, so only near ties can go the other way. The integer
sums are the same on every processor.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from re_dist.vectors.simd.lanes import (
    I32,
    LANES,
    address,
    as_vector,
    broadcast,
    call,
    fold_lanes,
    inlined,
    intrinsic,
    load,
    multiply_add,
    padded,
    shuffle,
    splat,
    store,
    supports,
    total,
)
from re_dist.vectors.simd.tile import F32, arg_min, element, products, transpose
from re_dist.vectors.tables import aligned

DIMENSIONS = range(32, 1 << 16)
"""Shorter rows gain nothing, and longer ones could overflow the sums."""
ROW_ZERO = 64
"""Rows are unsigned, from 1 to 127, which AVX2 multiplies without saturating."""
TINY = np.float32(1e-30)
I8, I16 = ir.IntType(8), ir.IntType(16)


class Screen(NamedTuple):
    """One thread's scratch space. An int32 holds four dimensions."""

    gap: np.ndarray  # (padded d,) float32: a point less the anchor
    rows: np.ndarray  # (16, quads) int32
    tile: np.ndarray  # (quads, 16) int32
    row_units: np.ndarray  # (16,) float32: what one level is worth
    table: np.ndarray  # (most candidates, quads) int32
    units: np.ndarray  # (most candidates,) float32, negated
    offsets: np.ndarray  # (most candidates,) int32: takes ROW_ZERO out of a product


def new_screen(d: int, candidates: int) -> Screen:
    quads = padded(d, 4 * LANES) // 4
    rows, tile = aligned((2, LANES, quads), np.int32)
    return Screen(
        aligned((padded(d),), np.float32),
        rows,
        tile.reshape(quads, LANES),
        np.zeros(LANES, np.float32),
        aligned((candidates, quads), np.int32),
        np.zeros(candidates, np.float32),
        np.zeros(candidates, np.int32),
    )


@intrinsic
def _widen(typing: Any, reach: Any, value: Any) -> Any:
    """max(reach, |value|), by lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = call(builder, f"llvm.fabs.v{LANES}f32", args[1].type, args[1])
        return _larger(builder, size, args[0])

    return reach(reach, value), build


@intrinsic
def _greatest(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return fold_lanes(builder, args[0], lambda a, b: _larger(builder, a, b))

    return value.dtype(value), build


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def _store_bytes(typing: Any, quads: Any, offset: Any, value: Any) -> Any:
    """Round float32 lanes into the sixteen bytes at quads[offset:], and give them rounded."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shift = broadcast(builder, F32(1.5 * 2**23))  # leaves the integer in the low bits
        shifted = builder.fadd(args[2], shift)
        whole = builder.bitcast(shifted, ir.VectorType(I32, LANES))
        place = as_vector(builder, address(context, builder, quads, *args[:2]), I8)
        builder.store(builder.trunc(whole, ir.VectorType(I8, LANES)), place, align=1)
        return builder.fsub(shifted, shift)

    return value(quads, types.intp, value), build


@inlined
def _reach(points: np.ndarray, i: int, centroids: np.ndarray, anchor: int, gap: np.ndarray) -> Any:
    """gap ← points[i] − centroids[anchor]. Gives its largest magnitude, kept above 0."""
    reach, width = splat(gap, TINY), len(gap)
    for at in range(0, width, LANES):
        store(gap, at, load(points, i * width + at) - load(centroids, anchor * width + at))
        reach = _widen(reach, load(gap, at))
    return _greatest(reach)


@inlined
def pack_candidate(centroids: np.ndarray, anchor: int, other: int, screen: Screen, j: int) -> Any:
    """Put centroid `other` in place j of the table. Gives its squared distance from the anchor."""
    gap = screen.gap
    unit = _reach(centroids, other, centroids, anchor, gap) * np.float32(1 / 127)
    scale, levels, squares = splat(gap, np.float32(1) / unit), splat(gap, 0.0), splat(gap, 0.0)
    for at in range(0, len(gap), LANES):
        value, place = load(gap, at), j * screen.table.shape[1] + (at >> 2)
        levels = levels + _store_bytes(screen.table, place, value * scale)
        squares = squares + value * value
    screen.units[j], screen.offsets[j] = -unit, -ROW_ZERO * np.int32(total(levels))
    return total(squares)


@inlined
def pack_row(
    points: np.ndarray, i: int, centroids: np.ndarray, anchor: int, screen: Screen, lane: int
) -> None:
    gap = screen.gap
    unit = _reach(points, i, centroids, anchor, gap) * np.float32(1 / (ROW_ZERO - 1))
    scale, zero = splat(gap, np.float32(1) / unit), splat(gap, ROW_ZERO)
    for at in range(0, len(gap), LANES):
        place = lane * screen.rows.shape[1] + (at >> 2)
        _store_bytes(screen.rows, place, load(gap, at) * scale + zero)
    screen.row_units[lane] = unit


@inlined
def search_packed(screen: Screen, bias: np.ndarray, best: np.ndarray, gap: np.ndarray) -> None:
    """As `lowest_scores`, for the packed rows and candidates."""
    transpose(screen.rows, 0, screen.tile)
    terms = (bias, screen.units, screen.offsets, screen.row_units)
    _lowest_scores(screen.tile, len(screen.gap) >> 2, screen.table, terms, best, gap)


@intrinsic
def _lowest_scores(
    typing: Any, tile: Any, quads: Any, table: Any, terms: Any, best: Any, gap: Any
) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        columns = context.make_array(tile)(context, builder, args[0]).data
        packed = context.make_array(table)(context, builder, args[2])
        count, stride = (builder.extract_value(packed.shape, axis) for axis in range(2))
        biases, units, offsets, row_units = (
            context.make_array(kind)(context, builder, builder.extract_value(args[3], i)).data
            for i, kind in enumerate(terms)
        )
        by_lane = builder.load(as_vector(builder, row_units, F32), align=1)

        def spread(array: Any, j: Any) -> Any:
            return broadcast(builder, element(builder, array, j))

        def scores(places: list[Any]) -> list[Any]:
            starts = [builder.gep(packed.data, [builder.mul(j, stride)]) for j in places]
            sums = [spread(offsets, j) for j in places]
            sums = products(builder, columns, args[1], starts, sums, _byte_adder(context))
            dots = (builder.fmul(builder.sitofp(s, by_lane.type), by_lane) for s in sums)
            return [
                multiply_add(builder, dot, spread(units, j), spread(biases, j))
                for j, dot in zip(places, dots, strict=True)
            ]

        arg_min(context, builder, count, scores, *zip((best, gap), args[4:], strict=True))

    return types.void(tile, types.intp, table, terms, best, gap), build


def _byte_adder(context: Any) -> Any:
    """What adds to each int32 lane the products of its four unsigned and four signed bytes."""
    if supports(context, "avx512vnni"):
        return _add_vnni
    return _add_avx2 if supports(context, "avx2") else _add_portably


def _add_vnni(builder: Any, rows: Any, factors: Any, sums: Any) -> Any:
    return call(builder, "llvm.x86.avx512.vpdpbusd.512", sums.type, sums, rows, factors)


def _add_avx2(builder: Any, rows: Any, factors: Any, sums: Any) -> Any:
    half, pairs, halves = LANES // 2, ir.VectorType(I16, LANES), []
    for first in (0, half):
        picks = ir.Constant(ir.VectorType(I32, half), list(range(first, first + half)))
        sides = (builder.shuffle_vector(side, side, picks) for side in (rows, factors))
        as_bytes = (builder.bitcast(side, ir.VectorType(I8, 4 * half)) for side in sides)
        twos = call(builder, "llvm.x86.avx2.pmadd.ub.sw", pairs, *as_bytes)
        ones = ir.Constant(pairs, [1] * LANES)
        halves.append(call(builder, "llvm.x86.avx2.pmadd.wd", picks.type, twos, ones))
    return builder.add(sums, shuffle(builder, halves[0], halves[1], list(range(LANES))))


def _add_portably(builder: Any, rows: Any, factors: Any, sums: Any) -> Any:
    def byte(quads: Any, which: int) -> Any:
        top = builder.shl(quads, broadcast(builder, I32(24 - 8 * which)))
        return builder.ashr(top, broadcast(builder, I32(24)))

    for which in range(4):
        sums = builder.add(sums, builder.mul(byte(rows, which), byte(factors, which)))
    return sums
