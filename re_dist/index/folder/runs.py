"""Runs: consecutive rows of an index, sorted by list. Writing an index is merging them.

A run has two tables of bytes, whose rows each begin with an id:

    entries   the id and the code, by list and then by position
    kept      the id and the vector that refines the code, by position; empty with no refinement

Refining finds a vector by its position, so then an entry's id is its position in the run.
"""

import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from re_dist.common.heartbeat import beat
from re_dist.common.threads import spans
from re_dist.errors import Arg, JobError
from re_dist.index.folder.spans import ANY_ID
from re_dist.index.model.factory import Factory
from re_dist.index.model.trained import Encoded
from re_dist.io.storage import Location, concurrently

FORMAT_VERSION = 1
PIECE_BYTES = 32 << 20  # merged at once; larger takes fewer requests, and more memory
WINDOW = 4096
"""Lists whose bounds are read at once. More take fewer requests, and read more in vain."""
READERS = 8  # runs read at once; more hide a store's delay better
ID = 8

_HEADER = struct.Struct("=12sI4Q")
_CHECKSUM = struct.Struct("=I")


@dataclass(frozen=True)
class Shape:
    """The bytes in a row of each table. An index with no IVF counts as one list."""

    lists: int
    entry: int
    kept: int

    @classmethod
    def of(cls, factory: Factory, d: int) -> Self:
        kept = ID + factory.refine.code_size(d) if factory.refine else 0
        return cls(max(1, factory.lists), ID + factory.codec.code_size(factory.width(d)), kept)

    def memory(self, rows: int) -> int:
        """Of merging so many rows: a piece as it is read, merged, laid out and uploaded."""
        return 5 * min(PIECE_BYTES, rows * (self.entry + self.kept)) + 64 * self.lists


class Run(Protocol):
    @property
    def rows(self) -> int: ...

    def bounds(self, first: int, last: int) -> np.ndarray:
        """(last − first + 1,): the entry at which each of these lists begins, and their end."""

    def entries(self, start: int, stop: int) -> np.ndarray: ...

    def kept(self, start: int, stop: int) -> np.ndarray: ...


def table(ids: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.hstack([np.ascontiguousarray(ids, np.int64)[:, None].view(np.uint8), values])


def ids_of(rows: np.ndarray) -> np.ndarray:
    """A view of a table's ids."""
    return rows[:, :ID].view(np.int64)[:, 0]


def bounds_of(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def rows_a_piece(width: int) -> int:
    return max(1, PIECE_BYTES // width)


class PartRun:
    """A part that is in memory."""

    def __init__(self, part: Encoded, lists: int) -> None:
        self.rows, self._part = len(part.lists), part
        self._order = np.argsort(part.lists, kind="stable")
        self._bounds = bounds_of(np.bincount(part.lists, minlength=lists))

    def bounds(self, first: int, last: int) -> np.ndarray:
        return self._bounds[first : last + 1]

    def entries(self, start: int, stop: int) -> np.ndarray:
        part, picks = self._part, self._order[start:stop]
        return table(part.ids[picks] if part.vectors is None else picks, part.codes[picks])

    def kept(self, start: int, stop: int) -> np.ndarray:
        assert self._part.vectors is not None
        return table(self._part.ids[start:stop], self._part.vectors[start:stop].view(np.uint8))


@dataclass(frozen=True)
class StoredRun:
    """A file with a header, the lists' bounds, the two tables and a checksum.

    `span` is the lowest and the highest of its ids.
    """

    file: Location
    shape: Shape
    rows: int
    span: tuple[int, int] = ANY_ID

    def bounds(self, first: int, last: int) -> np.ndarray:
        return self._read(_HEADER.size, 8, first, last + 1).view(np.int64)[:, 0]

    def entries(self, start: int, stop: int) -> np.ndarray:
        return self._read(self._entries_at, self.shape.entry, start, stop)

    def kept(self, start: int, stop: int) -> np.ndarray:
        at = self._entries_at + self.rows * self.shape.entry
        return self._read(at, self.shape.kept, start, stop)

    def write(self, runs: Sequence[Run]) -> None:
        checksum = zlib.crc32(self._header)
        with self.file.writing() as sink:
            sink.write(self._header)
            for chunk in Merged(runs, self.shape).tables():
                checksum = zlib.crc32(chunk, checksum)
                sink.write(chunk)
            sink.write(_CHECKSUM.pack(checksum))

    def is_whole(self) -> bool:
        size = self._entries_at + self.rows * (self.shape.entry + self.shape.kept)
        if (entry := self.file.entry()) is None or entry.size != size + _CHECKSUM.size:
            return False
        checksum = zlib.crc32(self._header)  # so that a file with another header fails too
        for span in spans(size - _HEADER.size, PIECE_BYTES):
            piece = self._read(_HEADER.size, 1, span.start, span.stop)
            checksum = zlib.crc32(piece.data, checksum)
        return self.file.read_bytes(size, entry.size) == _CHECKSUM.pack(checksum)

    @property
    def _header(self) -> bytes:
        shape = self.shape
        return _HEADER.pack(
            b"re-dist run", FORMAT_VERSION, self.rows, shape.lists, shape.entry, shape.kept
        )

    @property
    def _entries_at(self) -> int:
        return _HEADER.size + 8 * (self.shape.lists + 1)

    def _read(self, at: int, width: int, start: int, stop: int) -> np.ndarray:
        data = self.file.read_bytes(at + start * width, at + stop * width)
        if len(data) != (stop - start) * width:
            raise JobError(
                "has been cut short",
                "run again with " + Arg("resume", True),
                at=self.file,
                kind="damaged",
            )
        beat()
        return np.frombuffer(data, np.uint8).reshape(-1, width)


class Merged:
    """Several runs as one, in which each list has the rows of the first run first."""

    def __init__(self, runs: Sequence[Run], shape: Shape) -> None:
        self.shape = shape
        self._runs = runs
        self._firsts = bounds_of(np.array([run.rows for run in runs], np.int64))
        self._window: tuple[int, np.ndarray] | None = None

    def sizes(self) -> np.ndarray:
        sizes = np.zeros(self.shape.lists, np.int64)
        for run in self._runs:
            sizes += np.diff(run.bounds(0, self.shape.lists))
        return sizes

    def entries(self, window: int, start: int, stop: int) -> np.ndarray:
        """A range of the entries, all in that window of lists. It is one range of each run."""
        out = np.empty((stop - start, self.shape.entry), np.uint8)
        if start == stop:
            return out
        bounds = self._bounds(window)
        # A cell is one run's share of one list. These are the cells' edges in `out`.
        edges = bounds_of(np.diff(bounds).T.reshape(-1)) + bounds[:, 0].sum() - start
        before = np.diff(np.minimum(edges, 0)).reshape(-1, len(bounds)).sum(axis=0)
        edges = np.clip(edges, 0, len(out))
        places, counts = (
            cells.reshape(-1, len(bounds)).T for cells in (edges[:-1], np.diff(edges))
        )

        def place(i: int) -> None:
            at, within = int(bounds[i, 0] + before[i]), bounds_of(counts[i])
            if count := int(within[-1]):
                rows = np.repeat(places[i] - within[:-1], counts[i]) + np.arange(count)
                _records(out)[rows] = _records(self._runs[i].entries(at, at + count))
                if self.shape.kept:
                    ids_of(out)[rows] += self._firsts[i]

        self._each(place)
        return out

    def kept(self, start: int, stop: int) -> np.ndarray:
        def share(i: int) -> np.ndarray:
            first, last = np.clip([start, stop] - self._firsts[i], 0, self._runs[i].rows).tolist()
            if first == last:
                return np.empty((0, self.shape.kept), np.uint8)
            return self._runs[i].kept(first, last)

        return np.concatenate(self._each(share))

    def tables(self) -> Iterator[memoryview]:
        """The bounds, the entries and what is kept, in pieces."""
        bounds, shape = bounds_of(self.sizes()), self.shape
        yield bounds.view(np.uint8).data
        for window, lists in enumerate(spans(shape.lists, WINDOW)):
            first, last = bounds[[lists.start, lists.stop]].tolist()
            for span in spans(last - first, rows_a_piece(shape.entry)):
                yield self.entries(window, first + span.start, first + span.stop).reshape(-1).data
        for span in spans(int(bounds[-1]), rows_a_piece(shape.kept)) if shape.kept else ():
            yield self.kept(span.start, span.stop).reshape(-1).data

    def _bounds(self, window: int) -> np.ndarray:
        """(runs, lists + 1)."""
        if self._window is None or self._window[0] != window:
            lists = window * WINDOW, min((window + 1) * WINDOW, self.shape.lists)
            self._window = window, np.stack(self._each(lambda i: self._runs[i].bounds(*lists)))
        return self._window[1]

    def _each(self, function: Callable[[int], Any]) -> list[Any]:
        return concurrently(function, range(len(self._runs)), READERS)


def _records(rows: np.ndarray) -> np.ndarray:
    """A table's rows as single values, which NumPy moves much faster."""
    return rows.view(f"V{rows.shape[1]}")[:, 0]
