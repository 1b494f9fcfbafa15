"""Opening a list of ids, and giving its ids to rows."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.errors import Arg, Aside, InputError, Place, Words
from re_dist.io.arrays import digest_of_ids
from re_dist.io.files import FileRows
from re_dist.io.formats.part import Part, Selection, for_each_file, guarded
from re_dist.io.formats.registry import format_of
from re_dist.io.ids.parts import READERS
from re_dist.io.ids.text import TextIds, as_integers, read_text
from re_dist.io.ids.values import from_python
from re_dist.io.listing import list_files
from re_dist.io.rows import Rows
from re_dist.io.storage import Entry, Inaccessible, Location
from re_dist.io.views import ConvertedRows

MAX_SHIPPED_IDS = 10**7  # more spare larger lists a shared storage, and fill the driver
_IN_MEMORY = "the ids"


def is_named(source: Any) -> bool:
    """Whether `source` names a file of ids. A list of strings is the ids themselves."""
    return isinstance(source, str | os.PathLike | Location)


def read_ids(source: Any, *, text: bool, column: str | None = None) -> pa.Array:
    """A whole list, to look up among ids that are strings if `text`, and else int64.

    It may be empty, and may repeat an id. A first line that may be a header or a string id is
    kept, since only the index can tell: it holds no row under a header.
    """
    found = _open(source, column)
    if isinstance(found, TextIds):
        if text:
            first = [found.header] if found.header_may_be_id else []
            return pa.concat_arrays([pa.array(first, pa.string()), found.cells])
        if len(found.cells) > 1 and found.first_stands_out() and found.cells[0].as_py() != "0":
            found = found.below_first()
        return as_integers(found.cells, found.locate)
    ids = found.ids(0, found.n) if isinstance(found, FileRows) else found
    if text or ids.type == pa.int64():
        return ids.cast(pa.string() if text else pa.int64())
    return as_integers(ids, lambda place: Place(_name(source), f"item {place}", row=place))


def with_ids(rows: Rows, source: Any, *, column: str | None = None) -> Rows:
    """`rows`, whose ids are those of `source` in order."""
    if isinstance(source, Set):
        raise InputError("are a set, which has no order", "give a list", at=_IN_MEMORY)
    found = _open(source, column)
    note: Words = ""
    if isinstance(found, TextIds):
        if len(found.cells) == rows.n + 1 and found.first_stands_out():
            found = found.below_first()
        found, note = found.typed(), _counting_note(found, rows.n)
    ids = found if isinstance(found, FileRows) else _HeldIds(found)
    if (count := found.n if isinstance(found, FileRows) else len(found)) != rows.n:
        raise InputError(
            f"has {count:,} ids, and there are {rows.n:,} rows",
            "give one id for each row, in their order" + note,
            at=_name(source),
        )
    return NamedRows(rows, ids, _name(source))


@dataclass(frozen=True)
class _HeldIds:
    """The ids from row `first` on."""

    values: pa.Array
    first: int = 0

    def ids(self, start: int, stop: int) -> pa.Array:
        return self.values[start - self.first : stop - self.first]

    def portable(self, start: int, stop: int) -> _HeldIds:
        some = self.ids(start, stop)  # a slice would pickle with its whole buffer
        return _HeldIds(some.take(np.arange(len(some))), start)

    def fingerprint(self) -> dict[str, Any]:
        return {"sha256": digest_of_ids(self.values)}


class NamedRows(ConvertedRows):
    """Rows with the ids of a list. Workers read their own range of a file that allows it."""

    def __init__(self, source: Rows, ids: FileRows | _HeldIds, name: str) -> None:
        super().__init__(source, source.d, source.dtype)
        self.in_memory = source.in_memory
        self._ids, self._name = ids, name

    def ids(self, start: int, stop: int) -> pa.Array:
        return self._ids.ids(start, stop)

    def fingerprint(self) -> dict[str, Any]:
        return self._source.fingerprint() | {"the ids": self._ids.fingerprint()}

    def stamps(self) -> dict[str, str]:
        return super().stamps() | (self._ids.stamps() if isinstance(self._ids, Rows) else {})

    def files(self) -> Sequence[Entry]:
        return [*super().files(), *(self._ids.files() if isinstance(self._ids, Rows) else ())]

    def describe(self) -> dict[str, Any]:
        return self._source.describe() | {"ids": str(self._name)}

    def portable(self, start: int, stop: int) -> Rows:
        return self._having(self._source.portable(start, stop), self._ids.portable(start, stop))

    def shipped(self) -> Rows:
        """Whichever of the rows and the ids the workers could not read, both are sent."""
        if isinstance(self._ids, _HeldIds):
            return super().shipped()
        if self.n > MAX_SHIPPED_IDS:
            raise Inaccessible(
                f"a worker cannot read the ids or their rows, and over {MAX_SHIPPED_IDS:,} are "
                "too many to send",
                "put both on S3, GCS or a disk that all nodes share",
                at=self._name,
            )
        return self._having(self._source.shipped(), _HeldIds(self.ids(0, self.n)))

    def _having(self, source: Rows, ids: FileRows | _HeldIds) -> Rows:
        view = copy.copy(self)
        view._source, view._ids = source, ids
        return view


def _open(source: Any, column: str | None) -> FileRows | TextIds | pa.Array:
    if not is_named(source):
        return from_python(source, _IN_MEMORY)
    files = list_files([source], format_of).files
    kind = format_of(files[0].location) if files[0].size else None
    if kind in READERS:

        def part(file: Entry) -> Part:
            return guarded(file.location, lambda: READERS[kind](file, Selection(None, column)))

        parts = [each for each in for_each_file(part, files) if each.n]
        return FileRows(parts) if parts else pa.array([], pa.int64())
    if kind not in (None, "csv", "json"):
        raise InputError(
            f"ids are not read from {kind} files",
            "save them as text, CSV, Parquet or .npy",
            at=files[0].location,
        )
    if len(files) > 1:
        raise InputError(
            f"has {len(files):,} files of text", "join them into one", at=_name(source)
        )
    return read_text(files[0].location, column)


def _name(source: Any) -> Place:
    return Place(Location.parse(source) if is_named(source) else _IN_MEMORY)


def _counting_note(found: TextIds, rows: int) -> Words:
    """What may explain a wrong count."""
    count = len(found.cells)
    if found.header is not None and count == rows - 1:
        return f" ({found.header!r} was taken for a header; if it is an id, put a header above it)"
    if found.header is None and count == rows + 1:
        return Aside(
            f" (if {found.cells[0].as_py()!r} is a header, name it with " + Arg("id_column") + ")"
        )
    if count and (blank := int(found.lines[-1] - found.lines[0]) + 1 - count):
        return f" (blank lines, {blank:,} here, hold no id)"
    return ""
