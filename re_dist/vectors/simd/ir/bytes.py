"""The intrinsics of the search in bytes."""

from typing import Any

from llvmlite import ir
from numba import types

from re_dist.vectors.simd.ir.lanes import (
    I32,
    LANES,
    address,
    as_vector,
    broadcast,
    call,
    fold_lanes,
    intrinsic,
    multiply_add,
    shuffle,
    supports,
)
from re_dist.vectors.simd.ir.tile import F32, arg_min, element, products

I8, I16 = ir.IntType(8), ir.IntType(16)


@intrinsic
def widen(typing: Any, reach: Any, value: Any) -> Any:
    """max(reach, |value|), by lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = call(builder, f"llvm.fabs.v{LANES}f32", args[1].type, args[1])
        return _larger(builder, size, args[0])

    return reach(reach, value), build


@intrinsic
def greatest(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return fold_lanes(builder, args[0], lambda a, b: _larger(builder, a, b))

    return value.dtype(value), build


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def store_bytes(typing: Any, quads: Any, offset: Any, value: Any) -> Any:
    """Round float32 lanes into the sixteen bytes at quads[offset:], and give them rounded."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shift = broadcast(builder, F32(1.5 * 2**23))  # leaves the integer in the low bits
        shifted = builder.fadd(args[2], shift)
        whole = builder.bitcast(shifted, ir.VectorType(I32, LANES))
        place = as_vector(builder, address(context, builder, quads, *args[:2]), I8)
        builder.store(builder.trunc(whole, ir.VectorType(I8, LANES)), place, align=1)
        return builder.fsub(shifted, shift)

    return value(quads, types.intp, value), build


@intrinsic
def lowest_scores(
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
