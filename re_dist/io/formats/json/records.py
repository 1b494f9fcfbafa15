"""From JSON's records, as Python holds them, to vectors and ids."""

import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.errors import InputError
from re_dist.io.formats import cells, tables
from re_dist.io.formats.loaded import Content
from re_dist.io.formats.numbers import Spelling
from re_dist.io.formats.part import MAX_NESTING, Part, Selection
from re_dist.io.rows import MAX_DIMENSION, Faults

BARE = "vector"
"""The name of a record that is nothing but a vector."""

_LISTS = pa.list_(pa.float64())
_SPARSEST = 16  # times the fields that records fill that they may name; more cost time


@dataclass(frozen=True)
class Unreadable:
    """Stands for a record or a value, and says why there is none."""

    cause: str


def find_vectors(
    part: Part, records: Sequence[Any], selection: Selection
) -> tuple[tables.Found, pa.Schema]:
    """Choose the columns from some of the records, and tell `part` of them."""
    column = _as_column([_as_object(record) for record in records], 0)
    if not pa.types.is_struct(column.type):
        bad = next((record for record in records if isinstance(record, Unreadable)), None)
        cause = f"the first {bad.cause}" if bad else "they should be alike, and objects or lists"
        raise InputError(f"holds no records of vectors; {cause}")
    table = pa.RecordBatch.from_arrays(column.flatten(), [field.name for field in column.type])
    found = tables.find_vectors(table.schema, lambda names, rows: [table], selection)
    if not found.choice.raw:
        found = replace(found, dtype=np.dtype(np.float64))
    tables.adopt(part, found, table.schema)
    return found, table.schema


def read_vectors(records: Sequence[Any], found: tables.Found) -> Content:
    objects, faults = [_as_object(record) for record in records], Faults()
    columns = []
    for name in found.names:
        values = [_dig(each, found.wrapping.path(name)) for each in objects]
        bad = {row: value.cause for row, value in enumerate(values) if type(value) is Unreadable}
        values = [None if row in bad else value for row, value in enumerate(values)]
        if found.choice.lists:
            column, causes = _as_lists(values, name, found.wrapping)
        else:
            column, causes = pa.array(map(_as_number, values), pa.float64(), size=len(values)), {}
        columns.append(column)
        faults |= causes | bad
    block, more = cells.as_vectors(columns, found.d)
    return Content(block, more | faults)


def read_ids(records: Sequence[Any], found: tables.Found, locate: Callable[[int], str]) -> pa.Array:
    """A record that cannot be read has no id to give, so it gets one that is never used."""
    ids: list[Any] = []
    for row, record in enumerate(records):
        value = _dig(_as_object(record), found.wrapping.path(str(found.id_name)))
        value = 0 if isinstance(record, Unreadable) else value
        if found.text_ids and type(value) in (str, int):
            value = str(value).encode(errors="backslashreplace")
        elif value is not None and (type(value) is not int or not -(2**63) <= value < 2**63):
            kind = "strings" if found.text_ids else "64-bit integers"
            raise InputError(
                f"its id is {value!r:.40}, and the first ids are {kind}", at=locate(row)
            )
        ids.append(value)
    return pa.array(ids, pa.string() if found.text_ids else pa.int64())


def _as_object(record: Any) -> Any:
    """The fields of a list are named by their positions, unless it is a vector."""
    if isinstance(record, list) and not all(
        type(item) in (float, int, type(None)) for item in record
    ):
        return {str(j): item for j, item in enumerate(record, 1)}
    return {BARE: record} if isinstance(record, list | str) else record


def _dig(value: Any, path: Sequence[str]) -> Any:
    for key in (*path, None):
        while isinstance(value, list) and value and isinstance(value[0], dict | list):
            if len(value) > 1:
                return Unreadable(f"holds {len(value)} vectors or records, and a row must hold one")
            value = value[0]
        if key is not None and not isinstance(value, Unreadable):
            value = value.get(key) if isinstance(value, dict) else None
    return value


def _as_number(value: Any) -> float | None:
    if isinstance(value, float | bool):
        return float(value)
    return Spelling().parse(str(value)) if isinstance(value, int | str) else None


def _as_lists(
    values: Sequence[Any], name: str, wrapping: tables.Wrapping
) -> tuple[pa.Array, Faults]:
    if not wrapping.raw and (lists := _number_lists(values)) is not None:
        return lists, {}
    return cells.parse(list(map(_as_text, values)), name, wrapping.raw, wrapping.mark)


def _number_lists(values: Sequence[Any]) -> pa.Array | None:
    try:
        return pa.array(values, _LISTS) if set(map(type, values)) <= {list, type(None)} else None
    except (pa.ArrowException, OverflowError, UnicodeError):
        return None


def _as_text(value: Any) -> str | None:
    if value is None or isinstance(value, Unreadable):
        return None
    return value.encode(errors="replace").decode() if isinstance(value, str) else json.dumps(value)


def _as_column(values: Sequence[Any], depth: int) -> pa.Array:
    """In the type of most values. Unlike pyarrow's own guess, this admits others."""
    if depth > MAX_NESTING:
        raise InputError(f"is nested over {MAX_NESTING} deep, the limit")
    kinds = Counter(
        type(v) for v in values if v not in (None, [], {}) and type(v) is not Unreadable
    )
    if not kinds:
        return pa.nulls(len(values))
    usual = kinds.most_common(1)[0][0]
    if usual is dict:
        objects = [value if isinstance(value, dict) else {} for value in values]
        keys = list(dict.fromkeys(key for each in objects for key in each))
        most = _SPARSEST * (sum(map(len, objects)) + 1000) // len(objects)
        if len(keys) <= min(most, 2 * MAX_DIMENSION):
            fields = [_as_column([each.get(key) for each in objects], depth + 1) for key in keys]
            return pa.StructArray.from_arrays(fields, list(map(_as_text, keys)))
    elif usual is list:
        lists = [value if isinstance(value, list) else [] for value in values]
        if isinstance(next(_items(lists)), dict | list):
            items = _as_column(list(_items(lists)), depth + 1)
            return pa.ListArray.from_arrays(np.cumsum([0, *map(len, lists)], dtype=np.int32), items)
        if (numbers := _number_lists(lists)) is not None:
            return numbers
    elif kinds.keys() == {int}:
        if all(-(2**63) <= value < 2**63 for value in values if type(value) is int):
            return pa.array([value if type(value) is int else None for value in values], pa.int64())
    elif usual is not str:
        return pa.array(list(map(_as_number, values)), pa.float64())
    return pa.array(list(map(_as_text, values)), pa.string())


def _items(lists: Sequence[list[Any]]) -> Iterator[Any]:
    return (item for each in lists for item in each)
