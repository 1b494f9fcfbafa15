"""A kernel's entry point: it checks and unpacks a tuple of Python objects, and calls the kernel.

It returns the kernel's result, or a string that says which argument does not fit.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils

from re_dist.native.signatures import Array, Fields

I8, I32, I64, F64 = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.DoubleType()
POINTER, SIZES = I8.as_pointer(), I64.as_pointer()
BUFFER = ir.LiteralStructType(
    [POINTER, POINTER, I64, I64, I32, I32, POINTER, SIZES, SIZES, SIZES, POINTER]
)
"""Python's `Py_buffer`."""
DATA, ITEM_SIZE, AXES, FORMAT, SHAPE = 0, 3, 5, 6, 7
WRITABLE, CONTIGUOUS_WITH_FORMAT = 0x1, 0x3C
LETTERS = {"f": "fd", "i": "bhilq", "u": "BHILQ", "b": "?", "c": "Z"}
"""How a buffer's format begins, for each of NumPy's kinds."""
SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


def numba_type(layout: Any) -> Any:
    if isinstance(layout, Array):
        return types.Array(from_dtype(layout.dtype), layout.axes, "C", readonly=not layout.written)
    if isinstance(layout, Fields):
        members = [numba_type(member) for member in layout.layouts.values()]
        return types.BaseTuple.from_types(members, layout.kind)
    return SCALARS[layout]


class EntryWriter:
    def __init__(self, context: Any, module: Any, name: str) -> None:
        self._context = context
        self._function = ir.Function(module, ir.FunctionType(POINTER, [POINTER]), name)
        self._builder = ir.IRBuilder(self._function.append_basic_block())
        self._refused = self._function.append_basic_block("refused")
        self._refusal = cgutils.alloca_once(self._builder, POINTER)
        self._buffers: list[Any] = []

    def write(self, signature: Fields, compiled: Any) -> None:
        """`compiled` is Numba's result for this signature."""
        context, builder, returned = self._context, self._builder, compiled.signature.return_type
        values = self._members(signature, self._function.args[0], "")
        thread = self._call("PyEval_SaveThread", POINTER)
        status, result = context.call_internal_no_propagate(
            builder, compiled.fndesc, compiled.signature, values
        )
        self._call("PyEval_RestoreThread", ir.VoidType(), thread)
        self._require(builder.not_(status.is_error), "it raised an exception")
        if returned == types.none:
            self._give("")
        elif isinstance(returned, types.Float):
            self._give("d", context.cast(builder, result, returned, types.float64))
        else:
            self._give("L", context.cast(builder, result, returned, types.int64))
        builder.position_at_end(self._refused)
        self._call("PyErr_Clear", ir.VoidType())
        self._give("s", builder.load(self._refusal))

    def _members(self, fields: Fields, given: Any, prefix: str) -> list[Any]:
        values = []
        for place, (name, layout) in enumerate(fields.layouts.items()):
            item = self._call("PyTuple_GetItem", POINTER, given, I64(place))
            self._require(cgutils.is_not_null(self._builder, item), f"{prefix}{name} is missing")
            values.append(self._unpacked(layout, item, prefix + name))
        return values

    def _unpacked(self, layout: Any, given: Any, name: str) -> Any:
        builder = self._builder
        if isinstance(layout, Array):
            return self._array(layout, given, name)
        if isinstance(layout, Fields):
            members = self._members(layout, given, f"{name}.")
            return self._context.make_tuple(builder, numba_type(layout), members)
        if layout is bool:
            value = builder.trunc(self._call("PyObject_IsTrue", I32, given), ir.IntType(1))
        elif layout is int:
            value = self._call("PyLong_AsLongLong", I64, given)
        else:
            value = self._call("PyFloat_AsDouble", F64, given)
        fine = cgutils.is_null(builder, self._call("PyErr_Occurred", POINTER))
        self._require(fine, f"{name} must be of type {layout.__name__}")
        return value

    def _array(self, layout: Array, given: Any, name: str) -> Any:
        context, builder, size = self._context, self._builder, layout.dtype.itemsize
        with builder.goto_entry_block():  # zeroed there, so that it can always be released
            buffer = builder.alloca(BUFFER)
            builder.store(BUFFER(None), buffer)
        self._buffers.append(buffer)

        def field(place: int) -> Any:
            return builder.load(cgutils.gep_inbounds(builder, buffer, 0, place))

        def equal(value: Any, number: int) -> Any:
            return builder.icmp_signed("==", value, value.type(number))

        refusal = f"{name} must be {layout}" + " that can be written" * layout.written
        flags = I32(CONTIGUOUS_WITH_FORMAT | WRITABLE * layout.written)
        self._require(
            equal(self._call("PyObject_GetBuffer", I32, given, buffer, flags), 0), refusal
        )
        # The format of an array that is not aligned begins with "=".
        skipped = builder.zext(equal(builder.load(field(FORMAT)), ord("=")), I64)
        letter, fits = builder.load(builder.gep(field(FORMAT), [skipped])), cgutils.false_bit
        for allowed in LETTERS[np.dtype(layout.dtype).kind]:
            fits = builder.or_(fits, equal(letter, ord(allowed)))
        fits = builder.and_(fits, equal(field(ITEM_SIZE), size))
        self._require(builder.and_(fits, equal(field(AXES), layout.axes)), refusal)

        shape = [builder.load(builder.gep(field(SHAPE), [I64(i)])) for i in range(layout.axes)]
        strides = [I64(size)]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(numba_type(layout))(context, builder)
        data = builder.bitcast(field(DATA), array.data.type)
        context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=I64(size), meminfo=None
        )
        return array._getvalue()

    def _require(self, condition: Any, refusal: str) -> None:
        builder, passed = self._builder, self._function.append_basic_block()
        builder.store(self._context.insert_const_string(builder.module, refusal), self._refusal)
        builder.cbranch(condition, passed, self._refused)
        builder.position_at_end(passed)

    def _give(self, code: str, *value: Any) -> None:
        builder = self._builder
        for buffer in self._buffers:
            self._call("PyBuffer_Release", ir.VoidType(), buffer)
        kind = ir.FunctionType(POINTER, [POINTER], var_arg=True)
        build = cgutils.get_or_insert_function(builder.module, kind, "Py_BuildValue")
        text = self._context.insert_const_string(builder.module, code)
        builder.ret(builder.call(build, [text, *value]))

    def _call(self, name: str, result: Any, *values: Any) -> Any:
        kind = ir.FunctionType(result, [value.type for value in values])
        function = cgutils.get_or_insert_function(self._builder.module, kind, name)
        return self._builder.call(function, values)
