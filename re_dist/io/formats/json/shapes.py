"""Where the rows are in a JSON document, in the shapes that services and pandas write."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from re_dist.errors import Arg, InputError
from re_dist.io.formats.encoded import likely_width
from re_dist.io.formats.json.records import BARE
from re_dist.io.formats.labels import SAMPLE_ROWS
from re_dist.io.formats.names import listed, names_vector, several
from re_dist.io.formats.part import MAX_NESTING, Selection

_EACH_KEY = "*"
_FEW_FIELDS = 8  # of an object that is one record, and not a row for each key


def records_of(document: Any, selection: Selection) -> tuple[list[Any], Selection]:
    """The rows, and the selection in the names that they have."""
    if isinstance(document, list) and not _is_vector(document):
        return document, selection
    if not isinstance(document, dict):
        return [document], selection
    if selection.column == _EACH_KEY:
        return _by_key(_keyed(document)), replace(selection, column=None, settled=True)
    names, data = document.get("columns"), document.get("data")
    if isinstance(names, list) and isinstance(data, list) and _is_table(data):  # pandas' "split"
        if len(set(map(str, names))) < len(names):
            return data, selection
        rows = (row if isinstance(row, list) else [] for row in data)
        return [dict(zip(map(str, names), row, strict=False)) for row in rows], selection
    inner = list(document.values())
    if len(inner) > 1 and all(isinstance(x, dict) and x.keys() == inner[0].keys() for x in inner):
        return _of_objects(document, selection), selection
    lists = dict(_lists(document, "", 0))
    if (name := _main_list(lists, selection.column)) is None:
        return [document], selection
    if selection.column is None and (flat := _flat_matrix(document, name, lists[name])):
        raise InputError(
            f"{listed([flat])} may hold the vectors end to end, which is not read",
            "save them as .npy",
            f"name their columns in {listed([name])} with " + Arg("column"),
        )
    if not isinstance(lists[name][0], dict):
        return _transposed(
            {k: v for k, v in lists.items() if len(v) == len(lists[name])}
        ), selection
    column, ids = (_below(name, text) for text in (selection.column, selection.id_column))
    return lists[name], replace(selection, column=column, id_column=ids)


def _main_list(lists: dict[str, list[Any]], column: str | None) -> str | None:
    """The name of a list that has an item for each row; None if the document is one row."""
    tables = [name for name, items in lists.items() if _is_table(items) and _has_values(items, 0)]
    tables += [
        name for name, items in lists.items() if names_vector(name) and type(items[0]) is str
    ]
    asked = [name for name in tables if _below(name, column) != column]
    tables = asked or list(filter(names_vector, tables)) or tables
    if len({len(lists[name]) for name in tables}) > 1 or (
        len(tables) > 1 and any(isinstance(lists[name][0], dict) for name in tables)
    ):
        raise several("lists", tables)
    if tables:
        return tables[0]
    numbers = [name for name, items in lists.items() if _is_vector(items)]
    if len(numbers) < 2 or (len(numbers) < _FEW_FIELDS and any(map(names_vector, numbers))):
        return None
    count = len(lists[numbers[0]])
    texts = any(type(items[0]) is str and len(items) == count for items in lists.values())
    if any(len(lists[name]) != count for name in numbers) or not (texts or column):
        raise _rows_or_columns(len(numbers))
    return numbers[0]


def _flat_matrix(document: dict[str, Any], name: str, rows: list[Any]) -> str | None:
    """A key with several values for each of these records, unless they name their own vectors."""
    if not isinstance(rows[0], dict) or any(map(names_vector, (name, *rows[0]))):
        return None
    for key, value in document.items():
        count = len(value) if isinstance(value, list) and _is_vector(value) else 0
        count = likely_width([value], False) if isinstance(value, str) and value else count
        if count > len(rows) > 1 and count % len(rows) == 0:
            return key
    return None


def _of_objects(document: dict[str, Any], selection: Selection) -> list[Any]:
    """A column holds one kind of thing, has a telling name, and pandas numbers its rows."""
    inner = list(next(iter(document.values())))
    kinds = [{_kind(x) for x in each.values() if x is not None} for each in document.values()]
    numbered = ["".join(keys).isdigit() for keys in (document, inner)]
    if any(map(names_vector, inner)) or max(map(len, kinds)) > 1 or numbered == [True, False]:
        return _by_key(document)
    if selection.column or numbered == [False, True] or len(set().union(*kinds)) > 1:
        return _transposed({name: [each[key] for key in inner] for name, each in document.items()})
    raise _rows_or_columns(len(document))


def _rows_or_columns(count: int) -> InputError:
    return InputError(
        f"each of its {count:,} keys may be a row or a column",
        "pass " + Arg("column", _EACH_KEY) + " for rows",
        Arg("column", "1-") + " for columns",
    )


def _keyed(document: dict[str, Any]) -> dict[str, Any]:
    """The object with a key for each row, which a service may wrap: {"vectors": {"a": …}}."""
    inner = [x for x in document.values() if isinstance(x, dict) and _holds_rows(x)]
    return inner[0] if len(inner) == 1 else document


def _holds_rows(value: dict[str, Any]) -> bool:
    return len(value) > 1 and all(isinstance(x, dict | list) for x in value.values())


def _by_key(document: dict[str, Any]) -> list[Any]:
    return [
        {"key": key, **(value if isinstance(value, dict) else {BARE: value})}
        for key, value in document.items()
    ]


def _transposed(columns: dict[str, list[Any]]) -> list[Any]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _below(name: str, path: str | None) -> str | None:
    """A path from the list of this name on, as `embedding` is of `data[0].embedding`."""
    return re.sub(rf"(?i)^{re.escape(name)}(\[0?\])?(\.|$)", "", path or "") or None


def _lists(value: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, list[Any]]]:
    for key, inner in value.items():
        if isinstance(inner, dict) and depth < MAX_NESTING:
            yield from _lists(inner, f"{prefix}{key}.", depth + 1)
        elif isinstance(inner, list) and inner:
            yield prefix + key, inner


def _kind(value: Any) -> type:
    return float if type(value) is int else type(value)


def _is_vector(value: list[Any]) -> bool:
    return not _is_table(value) and any(_kind(item) is float for item in value[:SAMPLE_ROWS])


def _is_table(value: list[Any]) -> bool:
    return any(isinstance(row, dict | list) for row in value[:SAMPLE_ROWS])


def _has_values(value: Any, depth: int) -> bool:
    if isinstance(value, dict) and any(map(names_vector, value)):
        return True
    if isinstance(value, dict | list) and depth < MAX_NESTING:
        inner = value.values() if isinstance(value, dict) else value[:SAMPLE_ROWS]
        return any(_has_values(each, depth + 1) for each in inner)
    return _kind(value) is float
