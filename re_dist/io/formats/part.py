"""`Part`: the rows of one file, and what every format's reader shares."""

from __future__ import annotations

import re
import uuid
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from re_dist.errors import Arg, InputError, JobError, Place, located
from re_dist.io.rows import Faults, Unreachable
from re_dist.io.storage import Entry, Inaccessible, Location, concurrently
from re_dist.io.storage.failures import is_storage_error

if TYPE_CHECKING:
    import pyarrow as pa

T = TypeVar("T")

MAX_LOADED_BYTES = 2 * 10**9
"""For one file of a format that cannot be read by range, once it is unpacked."""
MAX_NESTING = 32
"""Levels of lists and records within one another."""

_OPEN_PARTS = 2  # more reload files less often, and hold more memory
_open: dict[str, dict[Any, Any]] = {}
"""Cursors and loaded content, by part. Kept by process: each task gets a new copy of a part."""


@dataclass(frozen=True)
class Selection:
    """What to take from a file. `order` is the columns that the first file gave.

    `settled` says that the default reading was accepted before, and so is not called ambiguous.
    """

    column: str | None = None
    id_column: str | None = None
    need_ids: bool = True
    header: bool | None = None
    decimal: str | None = None
    order: tuple[str, ...] = ()
    settled: bool = False


class TableFolder(Entry):
    """A folder that is read as one, by its format's library. `size` is that of all its files."""


class Part(ABC):
    """`n` rows of `d` values of `dtype`, as the file has them. `d` is 0 if all rows are null.

    A part pickles to a few hundred bytes. `available` is the file's columns or datasets.
    `left_out` is the columns that are not used, and `skipped` says which lines are not. `raw` is
    the type of a column of bytes.
    `positions` stands for `columns` where those have no names, and `version` for the content of a
    table that is not one file.
    """

    n: int
    d: int
    dtype: np.dtype
    columns: tuple[str, ...] = ()
    available: tuple[str, ...] = ()
    positions: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    skipped: tuple[str, ...] = ()
    raw: str | None = None
    version: str | None = None
    id_column: str | None = None
    text_ids = False

    def __init__(self, file: Entry) -> None:
        self.file = file
        self._token = uuid.uuid4().hex
        weakref.finalize(self, _open.pop, self._token, None)

    def scan(self, start: int, stop: int) -> tuple[np.ndarray, Faults]:
        return self._reading(lambda kept: self._scan(start, stop, kept))

    def ids(self, start: int, stop: int) -> pa.Array:
        """The id column, as the file has it."""
        return self._reading(lambda kept: self._ids(start, stop, kept))

    def check(self) -> None:
        """Raise unless the file is still there, at its size."""
        self._reading(lambda kept: self.file.check())

    def locate(self, row: int) -> str:
        return Place(self.file.location, row=row)

    @abstractmethod
    def _scan(self, start: int, stop: int, kept: dict[Any, Any]) -> tuple[np.ndarray, Faults]:
        """`kept` holds what the last read left there, or nothing."""

    def _ids(self, start: int, stop: int, kept: dict[Any, Any]) -> pa.Array:
        raise TypeError("this format has no id column")

    def _keep(self, kept: dict[Any, Any]) -> None:
        _open[self._token] = kept
        for token in list(_open)[:-_OPEN_PARTS]:
            _open.pop(token, None)

    def _reading(self, read: Callable[[dict[Any, Any]], T]) -> T:
        def attempt() -> T:
            # Taken out while in use: no other thread shares it, and a failure discards it.
            kept = _open.pop(self._token, {})
            result = read(kept)
            if kept:
                self._keep(kept)
            return result

        try:
            return guarded(self.file.location, attempt)
        except Inaccessible as error:
            raise Unreachable(error) from None

    def _stream(self) -> pa.NativeFile:
        return self.file.open()


def guarded(location: Location, read: Callable[[], T]) -> T:
    """Run a reader, with retries, and word whatever it raises as a fault of the file."""

    def attempt() -> T:
        try:
            return read()
        except (InputError, JobError, Warning):
            raise
        except Exception as error:  # on damaged bytes, the libraries raise errors of every type
            starved = isinstance(error, MemoryError) and not re.search(r"size -?\d{13}", str(error))
            if starved or is_storage_error(error):  # only a damaged length asks for terabytes
                raise
            cause = " ".join(str(error).split())[:160] or type(error).__name__
            raise InputError(
                f"is cut off, damaged, or not what its name says ({cause})",
                "copy or write it again",
                kind="damaged",
            ) from error

    with located(location):
        return location.attempt(attempt)


def for_each_file(function: Callable[[Entry], T], files: Sequence[Entry]) -> list[T]:
    """Several at a time in an object store, where a small request is mostly waiting."""
    if all(file.location.is_local for file in files):
        return [function(file) for file in files]
    return concurrently(function, files)


def check_loadable(size: int) -> None:
    if size > MAX_LOADED_BYTES:
        raise InputError(
            f"unpacks to more than {MAX_LOADED_BYTES / 1e9:g} GB, the limit for a format that is "
            "read whole",
            "split it into several files",
            "save it as .npy or Parquet",
        )


def read_whole(location: Location) -> bytes:
    if file := location.entry():
        with located(location):
            check_loadable(file.size)
    return location.read_bytes()


def refuse_ids(selection: Selection, where: object) -> None:
    """For a file that holds nothing but vectors."""
    if selection.id_column is not None and selection.need_ids:
        raise InputError(
            "has no columns, so it has no " + Arg("id_column", selection.id_column),
            "give the ids in a file of their own with " + Arg("ids"),
            at=where,
        )
