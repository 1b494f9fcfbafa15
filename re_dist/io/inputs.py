"""`open_rows`: the one way in for vectors, from memory or from files."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from re_dist.errors import InputError
from re_dist.io.arrays import ArrayRows, as_matrix, as_weights
from re_dist.io.files import FileRows
from re_dist.io.formats.columns import listed
from re_dist.io.formats.part import Part, Selection, refuse_ids
from re_dist.io.formats.registry import format_of, open_part
from re_dist.io.listing import Name, is_marker, list_files
from re_dist.io.rows import Rows
from re_dist.io.storage import Location


def open_rows(
    source: Any,
    *,
    column: str | None = None,
    id_column: str | None = None,
    need_ids: bool = True,
    weights: Any = None,
    header: bool | None = None,
    decimal: str | None = None,
) -> Rows:
    """The rows of an array, a data frame, or files, folders and patterns on any storage.

    Only headers are read here; values are checked by `Rows.read`. Without `need_ids`,
    `id_column` is only kept out of the vectors, and may be absent. `weights` is a number for
    each row. `header` and `decimal` ("." or ",") settle what a text file leaves open.
    """
    if isinstance(source, Rows):
        if weights is not None:
            raise ValueError("weights must be given when the rows are first opened")
        return source
    selection = Selection(column, id_column, need_ids, header, decimal)
    if names := _names(source):
        return FileRows(open_parts(names, selection), weights)
    if hasattr(source, "columns") and not _is_plain_frame(source, selection):
        from re_dist.io.frames import frame_rows

        rows = frame_rows(source, selection)
    else:
        refuse_ids(selection, "the array")
        values = as_matrix(source)
        rows = ArrayRows(values, len(values))
    if not rows.n:
        raise InputError("the array has no rows")
    if weights is not None:
        rows.given_weights = as_weights(weights, rows.n)
    return rows


def open_parts(names: Sequence[Name], selection: Selection) -> list[Part]:
    """The files that hold rows, in order."""
    files = list_files(names, format_of)
    parts: list[Part] = []
    for file in files:
        # A shell expands a pattern to the markers too.
        if not file.size or (is_marker(file.location.name) and not format_of(file.location)):
            continue
        part = open_part(file, selection)
        if not part.n:
            continue
        if len(part.columns) > 1 and len(selection.order) > 1 and part.columns != selection.order:
            _refuse_other_columns(part, selection)
        if len(selection.order) < 2:
            selection = replace(selection, order=part.columns)
        parts.append(part)
    if not parts:
        others = ", nor do the other files" if len(files) > 1 else ""
        raise InputError(f"{files[0].location}: holds no rows{others}")
    for note, first in {note: part for part in reversed(parts) for note in part.notes}.items():
        warnings.warn(f"{first.file.location}: {note}", stacklevel=3)
    return parts


def _refuse_other_columns(part: Part, selection: Selection) -> None:
    if len(part.columns) == len(selection.order) and selection.column is None:
        raise InputError(
            f"{part.file.location}: has the columns {listed(part.columns)}, and an earlier file "
            f"has {listed(selection.order)}; to join them, give their positions with --column"
        )


def _names(source: Any) -> list[Name]:
    items = source if isinstance(source, list | tuple) else [source]
    return list(items) if all(isinstance(i, str | os.PathLike | Location) for i in items) else []


def _is_plain_frame(source: Any, selection: Selection) -> bool:
    """Whether a pandas frame only wraps an array, which can then be used uncopied."""
    if not hasattr(source, "iloc") or selection.column or selection.id_column:
        return False
    numbered = list(source.columns) == list(range(source.shape[1]))
    return numbered and all(getattr(dtype, "char", "O") in "efdbB" for dtype in source.dtypes)
