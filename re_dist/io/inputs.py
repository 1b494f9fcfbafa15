"""`open_rows`: the one way in for vectors, from memory or from files."""

import logging
import os
import re
import warnings
from dataclasses import replace
from typing import Any

from re_dist.core.keywords import with_keywords
from re_dist.errors import InputError
from re_dist.io.arrays import ArrayRows, as_matrix, as_weights
from re_dist.io.files import FileRows
from re_dist.io.formats.names import listed
from re_dist.io.formats.part import Part, Selection, for_each_file, refuse_ids
from re_dist.io.formats.registry import format_of, open_part
from re_dist.io.listing import Listing, Name, is_marker, list_files
from re_dist.io.rows import Rows
from re_dist.io.storage import Location
from re_dist.io.tensors import untensored

LOG = logging.getLogger("re_dist.input")
"""Gets one line for each set of files that is opened, which commands print."""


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
    """The rows of an array, a data frame, a Ray Dataset, or files, folders and patterns.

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
        listing = list_files(names, format_of)
        files = FileRows(_open_parts(listing, selection), weights, listing.left_out)
        LOG.info("%s", files.summary())
        return files
    if hasattr(source, "to_arrow_refs"):
        from re_dist.io.ray_data import DatasetRows

        return DatasetRows(source, selection, weights)
    if hasattr(source := untensored(source), "tocsr"):
        from re_dist.io.sparse import SparseRows

        refuse_ids(selection, "the sparse matrix")
        _warn_of_unused_column(selection, "the sparse matrix")
        return SparseRows(source, weights)
    if hasattr(source, "columns") and not _is_plain_frame(source, selection):
        from re_dist.io.frames import frame_rows

        rows = frame_rows(source, selection)
    else:
        refuse_ids(selection, "the array")
        _warn_of_unused_column(selection, "the array")
        values = as_matrix(source)
        rows = ArrayRows(values, len(values))
    if not rows.n:
        raise InputError("the array has no rows")
    if weights is not None:
        rows.given_weights = as_weights(weights, rows.n)
    return rows


def _open_parts(listing: Listing, selection: Selection) -> list[Part]:
    """The files that hold rows, in order."""
    named = listing.files
    # A shell expands a pattern to the markers too.
    files = (
        file
        for file in named
        if file.size and (not is_marker(file.location.name) or format_of(file.location))
    )
    first = next((part for file in files if (part := open_part(file, selection)).n), None)
    if first is None:
        others = ", nor do the other files" if len(named) > 1 else ""
        raise InputError(f"{named[0].location}: holds no rows{others}")
    alike = replace(selection, order=first.columns)
    rest = for_each_file(lambda file: open_part(file, alike), list(files))
    parts = [first, *(part for part in rest if part.n)]
    for part in parts:
        comparable = selection.column is None and len(part.columns) == len(first.columns) > 1
        if comparable and str(part.columns).casefold() != str(first.columns).casefold():
            raise InputError(
                f"{part.file.location}: has the columns {listed(part.columns)}, and "
                f"{first.file.location} has {listed(first.columns)}; to join them all the same, "
                "give their positions with --column"
            )
    for note, source in {note: part for part in reversed(parts) for note in part.notes}.items():
        warnings.warn(with_keywords(f"{source.file.location}: {note}"), stacklevel=4)
    for note in listing.notes:
        warnings.warn(note, stacklevel=4)
    if bare := next((part for part in parts if not (part.columns or part.positions)), None):
        _warn_of_unused_column(selection, bare.file.location)
    return parts


def _warn_of_unused_column(selection: Selection, where: object) -> None:
    """One flag may serve both a table and a plain array, so a lone name passes.

    Positions or several names were meant to leave some dimensions out.
    """
    if selection.column is not None and re.search(r",|^[0-9 -]+$", selection.column):
        note = (
            f"{where}: has no columns to choose from, so --column {selection.column} is ignored "
            "and every dimension is used"
        )
        warnings.warn(with_keywords(note), stacklevel=4)


def is_stored(source: Any) -> bool:
    """Whether `source` names files, as opposed to holding values."""
    return isinstance(source, Rows) or bool(_names(source))


def _names(source: Any) -> list[Name]:
    items = source if isinstance(source, list | tuple) else [source]
    return list(items) if all(isinstance(i, str | os.PathLike | Location) for i in items) else []


def _is_plain_frame(source: Any, selection: Selection) -> bool:
    """Whether a pandas frame only wraps an array, which can then be used uncopied."""
    if not hasattr(source, "iloc") or selection.column or selection.id_column:
        return False
    numbered = list(source.columns) == list(range(source.shape[1]))
    return numbered and all(getattr(dtype, "char", "O") in "efdbB" for dtype in source.dtypes)
