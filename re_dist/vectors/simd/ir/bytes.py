"""The intrinsics of `simd/bytes.py`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from re_dist.vectors.simd.bytes import ROW_ZERO, SEGMENT
from re_dist.vectors.simd.ir.lanes import (
    I32,
    address,
    as_vector,
    broadcast,
    call,
    fold,
    intrinsic,
    shuffle,
    supports,
)
from re_dist.vectors.simd.ir.tile import F32, element
from re_dist.vectors.simd.lanes import LANES
from re_dist.vectors.simd.tile import GROUP

I8, I16 = ir.IntType(8), ir.IntType(16)
QUADS, PAIRS = ir.VectorType(I32, LANES), ir.VectorType(I16, 2 * LANES)
HALF = ir.Constant(QUADS, [16] * LANES)
VNNI = "llvm.x86.avx512.vpdpbusd.512"
UNROLLED = 2
"""Quads in a round of the loop. With more, LLVM regroups the sums and runs out of registers."""


@intrinsic
def store_quads(typing: Any, quads: Any, offset: Any, parts: Any, flipped: Any) -> Any:
    """Four vectors of 1.5 · 2²³ plus a byte become the bytes of sixteen quads, XOR `flipped`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        joined = ir.Constant(QUADS, [-(0x4B400000 + 0x40000000)] * LANES)  # those floats' own bits
        for place, part in enumerate(cgutils.unpack_tuple(builder, args[2])):
            shift = ir.Constant(QUADS, [8 * place] * LANES)
            joined = builder.add(joined, builder.shl(builder.bitcast(part, QUADS), shift))
        joined = builder.xor(joined, broadcast(builder, builder.trunc(args[3], I32)))
        to = as_vector(builder, address(context, builder, quads, *args[:2]), I32)
        builder.store(joined, to, align=1)

    return types.void(quads, types.intp, parts, types.int64), build


@intrinsic
def zero_offset(typing: Any, quads: Any, offset: Any, count: Any) -> Any:
    """In its high half, what takes ROW_ZERO out of a product with `count` signed quads."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, index = address(context, builder, quads, *args[:2]), args[2].type
        sums = cgutils.alloca_once_value(builder, PAIRS(None))
        ones = ir.Constant(QUADS, [0x01010101] * LANES)
        with cgutils.for_range_slice(builder, index(0), args[2], index(LANES)) as (at, _):
            some = builder.load(as_vector(builder, builder.gep(start, [at]), I32), align=1)
            more = _pair_products(context, builder, ones, some)
            builder.store(builder.add(builder.load(sums), more), sums)

        folded = _high_sum(builder, builder.load(sums))
        levels = builder.lshr(folded, HALF)
        return builder.mul(fold(builder, levels, ir.IRBuilder.add), I32(-ROW_ZERO << 16))

    return types.int32(quads, types.intp, types.intp), build


@intrinsic
def group_products(typing: Any, tile: Any, quads: Any, offsets: Any, first: Any, dots: Any) -> Any:
    """dots: (GROUP, 16) ← the tile's rows times the GROUP rows of `quads` from `first` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        columns, table, zeros = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip((tile, quads, offsets), args, strict=False)
        )
        count, segments = (builder.extract_value(a.shape, 1) for a in (table, zeros))
        index, out = count.type, context.make_array(dots)(context, builder, args[4]).data
        sums_of = _InInt32 if supports(context, "avx512vnni") else _InInt16
        # Eight sums hide the latency of an addition. Without AVX-512 each takes two registers.
        together = GROUP if supports(context, "avx512f") else GROUP // 2

        with cgutils.for_range_slice(builder, index(0), index(GROUP), index(together)) as (j, _):
            places = [builder.add(j, index(i)) for i in range(together)]
            rows = [builder.add(args[3], place) for place in places]
            starts = [builder.gep(table.data, [builder.mul(row, count)]) for row in rows]
            totals = [cgutils.alloca_once_value(builder, QUADS(None)) for _ in rows]
            with cgutils.for_range(builder, segments) as segment:
                own = (builder.add(builder.mul(row, segments), segment.index) for row in rows)
                running = [sums_of(context, builder, element(builder, zeros.data, i)) for i in own]
                begin = builder.mul(segment.index, index(SEGMENT // 4))
                end = builder.add(begin, index(SEGMENT // 4))
                end = builder.select(builder.icmp_signed("<", end, count), end, count)
                with cgutils.for_range_slice(builder, begin, end, index(UNROLLED)) as (turn, _):
                    for quad in (builder.add(turn, index(i)) for i in range(UNROLLED)):
                        column = builder.gep(columns.data, [builder.mul(quad, index(LANES))])
                        values = builder.load(as_vector(builder, column, I32), align=1)
                        for start, one in zip(starts, running, strict=True):
                            one.add(values, broadcast(builder, element(builder, start, quad)))
                for total, one in zip(totals, running, strict=True):
                    builder.store(builder.add(builder.load(total), one.result()), total)
            for place, total in zip(places, totals, strict=True):
                to = as_vector(builder, builder.gep(out, [builder.mul(place, index(LANES))]), F32)
                builder.store(builder.sitofp(builder.load(total), to.type.pointee), to, align=1)

    return types.void(tile, quads, offsets, types.intp, dots), build


class _InInt16:
    """A segment's products. A sum may wrap on its way, as its end is known to fit in 16 bits."""

    def __init__(self, context: Any, builder: Any, offset: Any) -> None:
        self._context, self._builder = context, builder
        start = builder.bitcast(broadcast(builder, offset), PAIRS)
        self._sums = cgutils.alloca_once_value(builder, start)

    def add(self, rows: Any, factors: Any) -> None:
        builder = self._builder
        more = _pair_products(self._context, builder, rows, factors)
        builder.store(builder.add(builder.load(self._sums), more), self._sums)

    def result(self) -> Any:
        builder = self._builder
        return builder.ashr(_high_sum(builder, builder.load(self._sums)), HALF)


class _InInt32:
    """The same numbers, by VNNI."""

    def __init__(self, context: Any, builder: Any, offset: Any) -> None:
        self._builder, self._offset = builder, offset
        self._sums = cgutils.alloca_once_value(builder, QUADS(None))

    def add(self, rows: Any, factors: Any) -> None:
        builder, sums = self._builder, self._builder.load(self._sums)
        builder.store(call(builder, VNNI, QUADS, sums, rows, factors), self._sums)

    def result(self) -> Any:
        builder = self._builder
        high = builder.shl(builder.load(self._sums), HALF)
        return builder.ashr(builder.add(high, broadcast(builder, self._offset)), HALF)


def _high_sum(builder: Any, pairs: Any) -> Any:
    """In the high half of each int32, the sum of its two int16."""
    quads = builder.bitcast(pairs, QUADS)
    return builder.add(quads, builder.shl(quads, HALF))


def _pair_products(context: Any, builder: Any, unsigned: Any, signed: Any) -> Any:
    """In each int16, the sum of the products of its two bytes. The unsigned ones are below 128."""
    if not supports(context, "avx2"):
        left, right = (builder.bitcast(side, PAIRS) for side in (unsigned, signed))
        byte, mask = (ir.Constant(PAIRS, [value] * 2 * LANES) for value in (8, 255))
        low = builder.mul(builder.and_(left, mask), builder.ashr(builder.shl(right, byte), byte))
        return builder.add(low, builder.mul(builder.lshr(left, byte), builder.ashr(right, byte)))
    half, results = LANES // 2, []
    for first in (0, half):
        picks = ir.Constant(ir.VectorType(I32, half), list(range(first, first + half)))
        sides = (builder.shuffle_vector(side, side, picks) for side in (unsigned, signed))
        as_bytes = (builder.bitcast(side, ir.VectorType(I8, 4 * half)) for side in sides)
        pairs = call(builder, "llvm.x86.avx2.pmadd.ub.sw", ir.VectorType(I16, LANES), *as_bytes)
        results.append(builder.bitcast(pairs, picks.type))
    return builder.bitcast(shuffle(builder, results[0], results[1], list(range(LANES))), PAIRS)
