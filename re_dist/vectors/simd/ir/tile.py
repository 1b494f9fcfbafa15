"""The intrinsics of `simd/tile.py`."""

import itertools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from re_dist.vectors.simd.ir.lanes import (
    I32,
    LANES,
    address,
    as_vector,
    broadcast,
    intrinsic,
    lesser,
    multiply_add,
    supports,
)
from re_dist.vectors.simd.tile import GROUP

F32 = ir.FloatType()


@intrinsic
def transpose_square(
    typing: Any, rows: Any, at: Any, width: Any, tile: Any, to: Any, pitch: Any
) -> Any:
    """16 × 16 values of 32 bits, from rows `width` apart to rows `pitch` apart."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source = address(context, builder, rows, *args[:2])
        target = address(context, builder, tile, *args[3:5])
        stride, half = args[2], LANES // 2
        index, line = stride.type, ir.VectorType(F32, half)

        def at(pointer: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(pointer, [offset]), line.as_pointer())

        def mixed(lines: list[Any], apart: int, picks: list[int], shift: int) -> list[Any]:
            """Each line with the one `apart` from it, by the picks and by those `shift` on."""
            return [
                builder.shuffle_vector(
                    lines[i & ~apart],
                    lines[i | apart],
                    ir.Constant(
                        ir.VectorType(I32, half), [p + shift * bool(i & apart) for p in picks]
                    ),
                )
                for i in range(half)
            ]

        # Quarters of 8 × 8, in three rounds of shuffles that each take one instruction on AVX.
        for row, column in itertools.product((0, half), repeat=2):
            starts = (builder.mul(stride, index(row + i)) for i in range(half))
            lines = [
                builder.load(at(source, builder.add(s, index(column))), align=1) for s in starts
            ]
            lines = mixed(lines, 1, [0, 8, 1, 9, 4, 12, 5, 13], 2)
            lines = mixed(lines, 2, [0, 1, 8, 9, 4, 5, 12, 13], 2)
            lines = mixed(lines, 4, [0, 1, 2, 3, 8, 9, 10, 11], 4)
            for place, values in zip((0, 2, 1, 3, 4, 6, 5, 7), lines, strict=True):
                offset = builder.add(builder.mul(args[5], index(column + place)), index(row))
                builder.store(values, at(target, offset), align=1)

    return types.void(rows, types.intp, types.intp, tile, types.intp, types.intp), build


@intrinsic
def lowest_scores(
    typing: Any, tile: Any, dims: Any, table: Any, ids: Any, bias: Any, best: Any, gap: Any
) -> Any:
    """For each lane, the j that minimises bias[j] + tile[dims, lane] · table[ids[j]].

    `dims` is (first, count); `table` is (k, ≥ count) float32. It or the tile is negated.
    Writes j to `best` (int32) and the margin over the runner-up to `gap`, unless that is None.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        index = context.get_value_type(types.intp)
        first, count = cgutils.unpack_tuple(builder, args[1])
        columns = address(context, builder, tile, args[0], builder.mul(first, index(LANES)))
        centroids = context.make_array(table)(context, builder, args[2])
        stride = builder.extract_value(centroids.shape, 1)
        listed = context.make_array(ids)(context, builder, args[3])
        biases = address(context, builder, bias, args[4], index(0))

        def scores(places: list[Any]) -> list[Any]:
            rows = [builder.sext(element(builder, listed.data, j), index) for j in places]
            starts = [builder.gep(centroids.data, [builder.mul(row, stride)]) for row in rows]
            firsts = (broadcast(builder, element(builder, biases, j)) for j in places)
            sums = [cgutils.alloca_once_value(builder, value) for value in firsts]
            with cgutils.for_range(builder, count) as loop:
                column = builder.gep(columns, [builder.mul(loop.index, index(LANES))])
                values = builder.load(as_vector(builder, column, F32), align=1)
                for start, cell in zip(starts, sums, strict=True):
                    factor = broadcast(builder, element(builder, start, loop.index))
                    builder.store(multiply_add(builder, values, factor, builder.load(cell)), cell)
            return [builder.load(cell) for cell in sums]

        outputs = zip((best, gap), args[5:], strict=True)
        arg_min(context, builder, listed.nitems, scores, *outputs)

    return types.void(tile, types.UniTuple(types.intp, 2), table, ids, bias, best, gap), build


def element(builder: Any, pointer: Any, at: Any) -> Any:
    return builder.load(builder.gep(pointer, [at]))


def arg_min(
    context: Any, builder: Any, count: Any, scores: Callable, best: tuple, gap: tuple
) -> None:
    """Emit the search through `scores(places)`. `best` and `gap` are (type, value) pairs."""
    index = count.type
    infinity = broadcast(builder, F32(float("inf")))
    lowest, second = (cgutils.alloca_once_value(builder, infinity) for _ in range(2))
    winner = cgutils.alloca_once_value(builder, broadcast(builder, I32(0)))
    # Eight accumulators hide the latency of two FMA units; without AVX-512 each takes two
    # registers or more.
    group = GROUP if supports(context, "avx512f") else GROUP // 2

    with cgutils.for_range_slice(builder, index(0), count, index(group)) as (j, _):
        places = [builder.add(j, index(i)) for i in range(group)]
        for place, new in zip(places, scores(places), strict=True):
            old = builder.load(lowest)
            wins = builder.fcmp_ordered("<", new, old)
            number = broadcast(builder, builder.trunc(place, I32))
            builder.store(builder.select(wins, number, builder.load(winner)), winner)
            builder.store(lesser(builder, new, old), lowest)
            if gap[0] != types.none:
                loser = builder.select(wins, old, new)
                builder.store(lesser(builder, loser, builder.load(second)), second)

    place = as_vector(builder, address(context, builder, best[0], best[1], index(0)), I32)
    builder.store(builder.load(winner), place, align=1)
    if gap[0] != types.none:
        place = as_vector(builder, address(context, builder, gap[0], gap[1], index(0)), F32)
        builder.store(builder.fsub(builder.load(second), builder.load(lowest)), place, align=1)
