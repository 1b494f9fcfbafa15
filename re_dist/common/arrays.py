"""Frozen dataclasses of arrays, to and from the named arrays that a file holds."""

import json
from dataclasses import Field, field, fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from re_dist.errors import InputError

Arrays = dict[str, np.ndarray]
Value = TypeVar("Value")


def stored_as(name: str, **options: Any) -> Any:
    """A field that files know by another name."""
    return field(metadata={"stored as": name}, **options)


def to_arrays(value: Any) -> Arrays:
    """A field that is None is left out. A dict is taken as it is."""
    if not is_dataclass(value):
        return value
    named = {_name(each): getattr(value, each.name) for each in fields(value)}
    return {name: np.asarray(array) for name, array in named.items() if array is not None}


def from_arrays(kind: type[Value], arrays: Arrays) -> Value:
    """Only a field that may be None may be absent, so adding any other needs a migration."""
    if not is_dataclass(kind):
        return arrays  # type: ignore[return-value]
    for each in fields(kind):
        if _name(each) not in arrays and each.default is not None:
            raise InputError(
                f"a stored {kind.__name__} lacks its `{_name(each)}`; restore the folder, "
                "or start again with --overwrite"
            )
    found = {each.name: arrays[_name(each)] for each in fields(kind) if _name(each) in arrays}
    return kind(**{name: array if array.ndim else array.item() for name, array in found.items()})


def json_array(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def json_of(array: np.ndarray) -> Any:
    return json.loads(array.tobytes())


def _name(each: Field[Any]) -> str:
    return each.metadata.get("stored as", each.name)
