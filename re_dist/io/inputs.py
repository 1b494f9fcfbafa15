"""`open_rows`: the one way in for vectors, from memory or from files."""

import logging
import os
import re
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

from re_dist.errors import Arg, InputError
from re_dist.io.arrays import ArrayRows, as_matrix, as_weights
from re_dist.io.files import FileRows
from re_dist.io.formats.labels import TELLING_ROWS
from re_dist.io.formats.names import find_columns, listed
from re_dist.io.formats.part import Part, Selection, for_each_file, refuse_ids
from re_dist.io.formats.registry import format_of, open_part
from re_dist.io.listing import Listing, Name, is_marker, list_files
from re_dist.io.rows import MAX_DIMENSION, NoRows, Rows
from re_dist.io.storage import Location
from re_dist.io.tensors import untensored

LOG = logging.getLogger("re_dist.input")
"""Gets one line for each set of files that is opened, which commands print."""
_TEXT = ("csv", "json")


def open_rows(
    source: Any,
    *,
    column: str | None = None,
    id_column: str | None = None,
    need_ids: bool = True,
    weights: Any = None,
    header: bool | None = None,
    decimal: str | None = None,
    settled: bool = False,
) -> Rows:
    """The rows of an array, a data frame, a Ray Dataset, or files, folders and patterns.

    Only headers are read here; values are checked by `Rows.read`. Without `need_ids`,
    `id_column` is only kept out of the vectors, and may be absent. `weights` is a number for
    each row. `header` and `decimal` ("." or ",") settle what a text file leaves open.
    `settled` is for a caller that checks what was read: no default is then stopped as ambiguous.
    """
    if isinstance(source, Rows):
        if weights is not None:
            raise ValueError("weights must be given when the rows are first opened")
        return source
    selection = Selection(column, id_column, need_ids, header, decimal, settled=settled)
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
        _refuse_columns(selection, source.shape[-1], "the sparse matrix")
        return SparseRows(source, weights)
    if hasattr(source, "columns") and not _is_plain_frame(source, selection):
        from re_dist.io.frames import frame_rows

        rows = frame_rows(source, selection)
    else:
        refuse_ids(selection, "the array")
        values = as_matrix(source)
        _refuse_columns(selection, values.shape[1], "the array")
        rows = ArrayRows(values, len(values))
    if not rows.n:
        raise NoRows("the array has no rows")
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
        # Of all formats only text is whole with no bytes.
        whole = all(file.size or format_of(file.location) in (*_TEXT, None) for file in named)
        raise (NoRows if whole else InputError)(f"holds no rows{others}", at=named[0].location)
    _refuse_lost_rows(listing, selection, first)
    alike = replace(
        selection, order=first.columns, settled=selection.settled or first.n >= TELLING_ROWS
    )
    rest = for_each_file(lambda file: open_part(file, alike), list(files))
    parts = [first, *(part for part in rest if part.n)]
    for part in parts:
        comparable = selection.column is None and len(part.columns) == len(first.columns) > 1
        if comparable and str(part.columns).casefold() != str(first.columns).casefold():
            raise InputError(
                f"has the columns {listed(part.columns)}, and {first.file.location} has "
                f"{listed(first.columns)}",
                "to join them all the same, give their positions with " + Arg("column"),
                at=part.file.location,
            )
    if bare := next((part for part in parts if not (part.columns or part.positions)), None):
        _refuse_columns(selection, bare.d, bare.file.location)
    return parts


def _refuse_lost_rows(listing: Listing, selection: Selection, first: Part) -> None:
    """Stop at a file that gives no rows, and may have been meant to."""
    succeeded = cache(lambda folder: (folder / "_SUCCESS").exists())
    for file in listing.files:
        found = not file.size and "." in file.location.name and format_of(file.location)
        # Only text can be whole with no bytes, as Spark writes it before its mark of success.
        if found and not (found in _TEXT and succeeded(file.location.parent)):
            raise InputError(
                "has no bytes, as after a failed copy",
                "copy it again",
                "delete it",
                "name the other files",
                at=file.location,
                kind="damaged",
            )
    for file in listing.unsure:
        shape = (0, 0)
        with suppress(InputError):
            part = open_part(file, replace(selection, need_ids=False, settled=True))
            shape = (part.n, part.d)
        if shape[0] > 1 and shape[1] == first.d:
            raise InputError(
                f"holds rows like those of {first.file.location.name}, and may only describe them",
                "name the files",
                "choose them with a pattern",
                at=file.location,
            )


def _refuse_columns(selection: Selection, d: int, where: object) -> None:
    """One flag may serve both a table and a plain array, if it leaves no dimension out."""
    text = selection.column
    if text is None or not re.search(r",|^[0-9 -]+$", text):
        return
    if (places := find_columns(text, (), d)) is not None:
        whole = places == list(range(d)) or (text.endswith("-") and not selection.need_ids)
    else:
        whole = d == len(find_columns(text, (), MAX_DIMENSION) or text.split(","))
    if not whole:
        raise InputError(
            f"is a plain array, whose {d:,} dimensions are all read",
            "save only those that you want",
            "leave out " + Arg("column", text),
            at=where,
        )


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
