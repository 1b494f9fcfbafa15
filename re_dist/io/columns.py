"""A table's columns by name: those that an index or a model was built on, and those of ids."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from re_dist.errors import Arg, InputError, Words
from re_dist.io.files import FileRows
from re_dist.io.formats.labels import SAMPLE_ROWS
from re_dist.io.formats.names import find_columns, listed
from re_dist.io.formats.part import Selection
from re_dist.io.formats.registry import format_of, open_part
from re_dist.io.ids.columns import names_ids
from re_dist.io.inputs import is_stored
from re_dist.io.listing import is_marker, list_files
from re_dist.io.rows import Rows

_NAME_THEM = "name the matching columns, in that order, with " + Arg("column")


def built_columns(report: Mapping[str, Any]) -> list[str]:
    """The name of each dimension of the report's rows, or none unless each had a named column."""
    inputs = [*report.get("sources", ()), report.get("training", report)]
    built = next(filter(None, (_dimensions(each["input"]) for each in inputs)), None)
    built = built or report.get("feature_names") or []
    return built if len(built) > 1 else []


def columns_as_built(
    report: Mapping[str, Any],
    data: Any,
    column: str | None = None,
    id_column: str | None = None,
    *,
    header: bool | None = None,
    decimal: str | None = None,
    usual: str | None = None,
    remedy: Words = _NAME_THEM,
) -> str | None:
    """The `column` with which `open_rows` gives `data` the dimensions of the report's rows.

    It differs from the one given, or else from the `usual` one, only where both have a named
    column for each dimension. Other names are refused, unless `column` chooses them.
    """
    if not (built := built_columns(report)):
        return column or usual
    names, plain = ",".join(built), Selection(usual, id_column, False, header, decimal)
    found = _taken(data, replace(plain, column=column or names), len(built))
    if sorted(map(str.casefold, found)) == sorted(map(str.casefold, built)):
        return names if len(set(built)) == len(built) else column or usual
    if column is None and len(own := _taken(data, plain, len(built))) > 1 and own != built:
        raise InputError(
            f"the input has the columns {listed(own)}, and the index or model was built on "
            f"{listed(built)}",
            remedy,
        )
    return column or usual


def unused_id_column(data: Any, rows: Rows, selection: Selection) -> str | None:
    """A column of `data` that `rows` leave out, which is named as ids and begins with integers."""
    if isinstance(rows, FileRows):
        part = rows.parts[0]
        names = list(part.left_out)
    elif hasattr(data, "columns"):
        if hasattr(data, "iloc"):  # whose index may be named
            data = data[:SAMPLE_ROWS].rename(columns=str)
            levels = filter(None, data.index.names)
            data = data.assign(**{str(name): data.index.get_level_values(name) for name in levels})
        used = (rows.describe().get("column") or "").split(",")
        names = [name for name in _frame_names(data) if name not in used]
    else:
        return None
    for name in filter(names_ids, names):
        with suppress(InputError):  # what cannot be read as ids is not taken for them
            if isinstance(rows, FileRows):
                again = open_part(part.file, replace(selection, id_column=name))
                cells = again.ids(0, min(part.n, SAMPLE_ROWS)).to_pylist()
            else:
                head = data.take_batch(SAMPLE_ROWS) if hasattr(data, "take_batch") else data
                cells = np.asarray(head[name][:SAMPLE_ROWS]).tolist()
            if all(re.fullmatch(r"\s*-?[0-9]+(\.0*)?\s*", str(cell)) for cell in cells if cell):
                return name
    return None


def _dimensions(described: Mapping[str, Any]) -> list[str] | None:
    """The name of each dimension, from what `Rows.describe` gave."""
    names = (described.get("column") or "").split(",")
    numbered = names == list(map(str, range(len(names))))  # as pandas has them by default
    return names if len(names) == described["dimension"] > 1 and not numbered else None


def _taken(data: Any, selection: Selection, d: int) -> list[str]:
    """The names of the columns that `selection` takes, or none if it takes no named ones."""
    if hasattr(data, "columns"):
        return _in_frame(_frame_names(data), selection, d)
    if is_stored(data):
        with suppress(InputError):  # opening the rows words it
            files = list_files(data if isinstance(data, list | tuple) else [data], format_of).files
            filled = (file for file in files if file.size and not is_marker(file.location.name))
            parts = (open_part(file, selection) for file in filled)
            return next((list(part.columns) for part in parts if part.n), [])
    return []


def _frame_names(frame: Any) -> list[str]:
    names = getattr(frame, "column_names", frame.columns)
    return list(map(str, names() if callable(names) else names))


def _in_frame(names: Sequence[str], selection: Selection, d: int) -> list[str]:
    if names == list(map(str, range(len(names)))):  # as pandas has them by default
        return []
    if selection.column is not None:
        return [names[j] for j in find_columns(selection.column, names, len(names)) or ()]
    names = [name for name in names if name != selection.id_column]
    return [] if len(names) < d or names == list(map(str, range(d))) else names
