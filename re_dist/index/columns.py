"""Matching a table's columns by name with those that an index or a model was built on."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from re_dist.errors import InputError
from re_dist.io.formats.names import find_columns, listed
from re_dist.io.formats.part import Selection
from re_dist.io.formats.registry import format_of, open_part
from re_dist.io.inputs import is_stored
from re_dist.io.listing import is_marker, list_files


def columns_as_built(
    report: Mapping[str, Any],
    data: Any,
    column: str | None = None,
    id_column: str | None = None,
    *,
    header: bool | None = None,
    decimal: str | None = None,
) -> str | None:
    """The `column` with which `open_rows` gives `data` the dimensions of the report's rows.

    It differs from the one given only where both have a named column for each dimension.
    Other names are refused, unless `column` chooses them.
    """
    inputs = [*report.get("sources", ()), report.get("training", report)]
    built = next(filter(None, (_dimensions(each["input"]) for each in inputs)), None)
    if not (built := built or report.get("feature_names")) or len(built) < 2:
        return column
    names, plain = ",".join(built), Selection(None, id_column, False, header, decimal)
    found = _taken(data, replace(plain, column=column or names), len(built))
    if sorted(map(str.casefold, found)) == sorted(map(str.casefold, built)):
        return names if len(set(built)) == len(built) else column
    if column is None and len(own := _taken(data, plain, len(built))) > 1 and own != list(built):
        raise InputError(
            f"the input has the columns {listed(own)}, and the index or model was built on "
            f"{listed(built)}; name the matching columns, in that order, with --column"
        )
    return column


def _dimensions(described: Mapping[str, Any]) -> list[str] | None:
    """The name of each dimension, from what `Rows.describe` gave."""
    names = (described.get("column") or "").split(",")
    return names if len(names) == described["dimension"] > 1 else None


def _taken(data: Any, selection: Selection, d: int) -> list[str]:
    """The names of the columns that `selection` takes, or none if it takes no named ones."""
    if hasattr(data, "columns"):
        names = getattr(data, "column_names", data.columns)
        return _in_frame(list(map(str, names() if callable(names) else names)), selection, d)
    if is_stored(data):
        with suppress(InputError):  # opening the rows words it
            files = list_files(data if isinstance(data, list | tuple) else [data], format_of).files
            filled = (file for file in files if file.size and not is_marker(file.location.name))
            parts = (open_part(file, selection) for file in filled)
            return next((list(part.columns) for part in parts if part.n), [])
    return []


def _in_frame(names: Sequence[str], selection: Selection, d: int) -> list[str]:
    if selection.column is not None:
        return [names[j] for j in find_columns(selection.column, names, len(names)) or ()]
    names = [name for name in names if name != selection.id_column]
    return [] if len(names) < d or names == list(map(str, range(d))) else names
