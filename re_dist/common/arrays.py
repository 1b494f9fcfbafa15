"""Frozen dataclasses of arrays, to and from the named arrays that a file holds."""

import json
from dataclasses import Field, field, fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from re_dist.errors import Arg, InputError

Arrays = dict[str, np.ndarray]
Value = TypeVar("Value")


def stored_as(name: str, **options: Any) -> Any:
    """A field that files know by another name."""
    return field(metadata={"stored as": name}, **options)


def to_arrays(value: Any) -> Arrays:
    """A field that is None is left out, and one that is a dataclass adds its own fields."""
    if not is_dataclass(value):
        return value
    arrays: Arrays = {}
    for each in fields(value):
        if is_dataclass(part := getattr(value, each.name)):
            arrays |= to_arrays(part)
        elif part is not None:
            arrays[_name(each)] = np.asarray(part)
    return arrays


def from_arrays(kind: type[Value], arrays: Arrays) -> Value:
    """Only a field that may be None may be absent, so adding any other needs a migration."""
    if not is_dataclass(kind):
        return arrays  # type: ignore[return-value]
    found: dict[str, Any] = {}
    for each in fields(kind):
        if isinstance(each.type, type) and is_dataclass(each.type):
            found[each.name] = from_arrays(each.type, arrays)
        elif (array := arrays.get(_name(each))) is not None:
            found[each.name] = array if array.ndim else array.item()
        elif each.default is not None:
            raise InputError(
                f"a stored {kind.__name__} lacks its `{_name(each)}`",
                "restore the folder",
                "start again with " + Arg("overwrite", True),
            )
    return kind(**found)


def json_array(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def json_of(array: np.ndarray) -> Any:
    return json.loads(array.tobytes())


def _name(each: Field[Any]) -> str:
    return each.metadata.get("stored as", each.name)
