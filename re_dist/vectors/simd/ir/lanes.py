"""The intrinsics of `simd/lanes.py`."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from re_dist.vectors.simd.lanes import LANES

I32 = ir.IntType(32)
Join = Callable[[Any, Any, Any], Any]
"""Emits, with a builder, one value from two."""

# Numba's type stubs do not know that an intrinsic's first argument is its own.
intrinsic: Any = extending.intrinsic


class Lanes(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def supports(context: Any, feature: str) -> bool:
    """Whether the processor that Numba compiles for has this LLVM feature."""
    return f"+{feature}" in context.codegen().magic_tuple()[2].split(",")


def call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """One of LLVM's intrinsics."""
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def as_vector(builder: Any, pointer: Any, element: Any) -> Any:
    return builder.bitcast(pointer, ir.VectorType(element, LANES).as_pointer())


def shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, LANES), picks))


def broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, scalar, I32(0)), empty, [0] * LANES)


def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return call(builder, f"llvm.fmuladd.v{LANES}{a.type.element.intrinsic_name}", a.type, a, b, c)


def fold(builder: Any, vector: Any, join: Join) -> Any:
    """The lanes, joined in a fixed tree."""
    for half in (8, 4, 2, 1):
        picks = [(lane + half) % LANES for lane in range(LANES)]
        vector = join(builder, vector, shuffle(builder, vector, vector, picks))
    return builder.extract_element(vector, I32(0))


def _convert(builder: Any, vector: Any, element: Any) -> Any:
    if vector.type.element == element:
        return vector
    change = builder.fpext if isinstance(element, ir.DoubleType) else builder.fptrunc
    return change(vector, ir.VectorType(element, LANES))


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = context.get_value_type(array.dtype)
        pointer = as_vector(builder, address(context, builder, array, *args), element)
        return builder.load(pointer, align=1)

    return Lanes(array.dtype)(array, types.intp), build


@intrinsic
def load_one(typing: Any, array: Any, offset: Any) -> Any:
    """One element, in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return broadcast(builder, builder.load(address(context, builder, array, *args)))

    return Lanes(array.dtype)(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Store floats, converted to the array's precision."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        element = context.get_value_type(array.dtype)
        pointer = as_vector(builder, address(context, builder, array, *args[:2]), element)
        builder.store(_convert(builder, args[2], element), pointer, align=1)

    return (types.void(array, types.intp, value), build) if array.mutable else None


@intrinsic
def splat(typing: Any, like: Any, scalar: Any) -> Any:
    """`scalar` in every lane, in the precision of the array `like`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return broadcast(builder, context.cast(builder, args[1], scalar, like.dtype))

    return Lanes(like.dtype)(like, scalar), build


@intrinsic
def fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c."""

    return a(a, b, c), lambda context, builder, _, args: multiply_add(builder, *args)


def lesser(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _lane_by_lane(join: Join) -> Any:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda context, builder, _, args: join(builder, *args)

    return apply


def _across_lanes(join: Join) -> Any:
    @intrinsic
    def apply(typing: Any, value: Any) -> Any:
        return value.dtype(value), lambda context, builder, _, args: fold(builder, args[0], join)

    return apply


minimum, maximum = map(_lane_by_lane, (lesser, greater))
total, least, greatest = map(_across_lanes, (ir.IRBuilder.fadd, lesser, greater))


@intrinsic
def where_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args[:2]), *args[2:])

    return then(a, b, then, otherwise), build


@intrinsic
def with_lane(typing: Any, value: Any, lane: Any, scalar: Any) -> Any:
    """`value`, but for `scalar` in one lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        numbers = ir.Constant(ir.VectorType(I32, LANES), list(range(LANES)))
        here = builder.icmp_signed("==", numbers, broadcast(builder, args[1]))
        return builder.select(here, broadcast(builder, args[2]), args[0])

    return value(value, types.int32, value.dtype), build


@intrinsic
def numbered(typing: Any, value: Any, first: Any) -> Any:
    """Float32 lanes whose last five bits count up from `first`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = ir.VectorType(I32, LANES)
        numbers = builder.add(broadcast(builder, args[1]), ir.Constant(whole, list(range(LANES))))
        kept = builder.and_(builder.bitcast(args[0], whole), ir.Constant(whole, [-32] * LANES))
        return builder.bitcast(builder.or_(kept, numbers), args[0].type)

    return value(value, types.int32), build


@intrinsic
def single(typing: Any, value: Any) -> Any:
    """In float32."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _convert(builder, args[0], ir.FloatType())

    return Lanes(types.float32)(value), build


@intrinsic
def lanes_within(typing: Any, value: Any, limit: Any) -> Any:
    """An integer with a bit set for each lane that is at most the limit."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<=", *args), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(value, limit), build


@intrinsic
def bits_set(typing: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.false_bit)

    return types.int64(types.int64), build


@intrinsic
def add_rounded(typing: Any, sums: Any, offset: Any, value: Any, factor: Any) -> Any:
    """sums[offset:] += round(value · factor), for int64 sums and products below 2⁵¹."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        # Adding 1.5 · 2⁵² leaves the rounded integer in the low bits. AVX2 has no such conversion.
        shift = broadcast(builder, ir.DoubleType()(1.5 * 2**52))
        wide = _convert(builder, args[2], ir.DoubleType())
        shifted = multiply_add(builder, wide, broadcast(builder, args[3]), shift)
        whole = ir.VectorType(ir.IntType(64), LANES)
        rounded = builder.sub(builder.bitcast(shifted, whole), builder.bitcast(shift, whole))
        pointer = as_vector(builder, address(context, builder, sums, *args[:2]), whole.element)
        builder.store(builder.add(builder.load(pointer, align=1), rounded), pointer, align=1)

    return (types.void(sums, types.intp, value, types.float64), build) if sums.mutable else None


@intrinsic
def add_short(typing: Any, sums: Any, offset: Any, value: Any) -> Any:
    """sums[offset:] += round(value), for int32 sums."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = as_vector(builder, address(context, builder, sums, *args[:2]), I32)
        whole = call(builder, f"llvm.rint.v{LANES}f32", args[2].type, args[2])
        rounded = builder.fptosi(whole, pointer.type.pointee)
        builder.store(builder.add(builder.load(pointer, align=1), rounded), pointer, align=1)

    return types.void(sums, types.intp, value), build


@intrinsic
def move_short(typing: Any, sums: Any, offset: Any, shorts: Any, at: Any, shift: Any) -> Any:
    """sums[offset:] += shorts[at:] << shift, from int32 into int64; and those shorts become 0."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = as_vector(builder, address(context, builder, sums, *args[:2]), args[4].type)
        source = as_vector(builder, address(context, builder, shorts, *args[2:4]), I32)
        wide = builder.sext(builder.load(source, align=1), target.type.pointee)
        wide = builder.shl(wide, broadcast(builder, args[4]))
        builder.store(builder.add(builder.load(target, align=1), wide), target, align=1)
        builder.store(source.type.pointee(None), source, align=1)

    return types.void(sums, types.intp, shorts, types.intp, types.int64), build


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = builder.bitcast(address(context, builder, array, *args), cgutils.voidptr_t)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(2), I32(1))

    return types.void(array, types.intp), build


@intrinsic
def try_lock(typing: Any, locks: Any, offset: Any) -> Any:
    """Take the lock at locks[offset], an int32 that is 0 when free. Gives whether it was."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        was = builder.atomic_rmw("xchg", address(context, builder, locks, *args), I32(1), "acquire")
        return builder.icmp_unsigned("==", was, I32(0))

    return types.boolean(locks, types.intp), build


@intrinsic
def unlock(typing: Any, locks: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store_atomic(I32(0), address(context, builder, locks, *args), "release", 4)

    return types.void(locks, types.intp), build


def _overload_arithmetic(symbol: Callable[..., Any], join: Join) -> None:
    apply = _lane_by_lane(join)

    @overload(symbol, jit_options={"forceinline": True})
    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the annotations
        if isinstance(left, Lanes) and left == right:
            return lambda left, right: apply(left, right)
        return None


_overload_arithmetic(operator.add, ir.IRBuilder.fadd)
_overload_arithmetic(operator.sub, ir.IRBuilder.fsub)
_overload_arithmetic(operator.mul, ir.IRBuilder.fmul)
_overload_arithmetic(operator.truediv, ir.IRBuilder.fdiv)
