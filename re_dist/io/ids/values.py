"""From the ids that Python or NumPy holds to an Arrow array of int64 or of strings."""

import os
import uuid
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.errors import InputError, Place, located

Locate = Callable[[int], str]
"""Where the id at a place is, for a message."""


def from_python(values: Any, where: object) -> pa.Array:
    """Any iterable, an array of NumPy or Arrow, or a series of pandas or Polars."""

    def locate(place: int) -> str:
        return Place(where, f"item {place}", row=place)

    if isinstance(values, Integral):
        values = [values]
    if not hasattr(values, "__array__"):
        try:
            values = np.fromiter(values, object)
        except TypeError:
            raise InputError("must be a file's name or a sequence of ids", at=where) from None
    elif getattr(values, "null_count", 0) and isinstance(values, pa.Array | pa.ChunkedArray):
        raise no_id(locate(values.to_pylist().index(None)))
    elif np.ma.is_masked(values):
        raise no_id(locate(int(values.mask.argmax())))
    array = np.asarray(values)
    with located(where):
        return from_numpy(array.reshape(length_of(array.shape)), locate)


def from_numpy(array: np.ndarray, locate: Locate) -> pa.Array:
    if not len(array):
        return pa.array([], pa.int64())
    if array.dtype.kind in "UT":  # through Python, which needs no byte order
        return pa.array(array.tolist(), pa.string())
    if array.dtype.kind in "OS":
        return _from_objects(array.tolist(), locate)
    if array.dtype.kind not in "iuf":
        raise InputError(f"is {array.dtype}, and ids must be integers or strings", at=locate(0))
    if array.dtype.kind == "f":
        # A float beyond its type's whole numbers may have been rounded to another id.
        bound = 2.0 ** min(np.finfo(array.dtype).nmant + 1, 63)
        unfit = ~((array == np.floor(array)) & (np.abs(array) < bound))
    else:
        unfit = array > np.iinfo(np.int64).max
    if unfit.any():
        place = int(unfit.argmax())
        raise _unfit(array[place], locate(place))
    return pa.array(array.astype(np.int64))


def length_of(shape: tuple[int, ...]) -> int:
    """The ids in an array of this shape: a list, a column or a row."""
    if sum(size != 1 for size in shape) > 1:
        raise InputError(f"has shape {shape}, and ids must be one list", "flatten it")
    return int(np.prod(shape))


def no_id(where: str) -> InputError:
    return InputError("has no id", "give it one", "leave it out", at=where)


def _from_objects(items: list[Any], locate: Locate) -> pa.Array:
    kinds = set(map(type, items))
    if all(issubclass(kind, str) for kind in kinds):
        return pa.array(items, pa.string())
    text = not isinstance(items[0], Integral | float)
    plain = [_plain(item, text, locate, place) for place, item in enumerate(items)]
    return pa.array(plain, pa.string() if text else pa.int64())


def _plain(item: Any, text: bool, locate: Locate, place: int) -> str | int:
    if isinstance(item, float) and item.is_integer() and abs(item) < 2**53:
        item = int(item)
    elif isinstance(item, uuid.UUID | os.PathLike):
        item = str(item)
    elif isinstance(item, bytes):
        try:
            item = item.decode()
        except UnicodeDecodeError:
            raise InputError("is not UTF-8", "give the ids as text", at=locate(place)) from None
    if isinstance(item, Integral) and not isinstance(item, bool) and -(2**63) <= int(item) < 2**63:
        item = int(item)
    elif not isinstance(item, str):
        raise _unfit(item, locate(place))
    if isinstance(item, str) != text:
        raise InputError(
            f"is {item!r}, among {'strings' if text else 'integers'}",
            "give all the ids one type",
            at=locate(place),
        )
    return item


def _unfit(value: Any, where: str) -> InputError:
    if value is None or str(value) in ("nan", "<NA>"):
        return no_id(where)
    return InputError(
        f"holds {value}, which is not an exact 64-bit integer",
        "give the ids as integers or as strings",
        at=where,
    )
