"""Files whose rows have no index, such as text. One pass finds where its blocks of rows lie."""

import bisect
import copy
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from re_dist.common.heartbeat import beat
from re_dist.errors import InputError, JobError, Place
from re_dist.io.formats.cursor import Cursor
from re_dist.io.formats.loaded import Content
from re_dist.io.formats.part import Part
from re_dist.io.formats.streams import Stream, content_of
from re_dist.io.rows import Faults

BLOCK_BYTES = 4 << 20  # parsed at once; more suit very wide rows, and take more memory
MAX_LINE_BYTES = 32 * 10**6
_PARSED_VALUES = BLOCK_BYTES // 2  # the most that a block of whole rows can hold
_PIECES = 16  # of a block with an irregular row; more keep more rows quick, and cost more calls


class Block(NamedTuple):
    """The `rows` in the first `size` bytes of some data, which span `length` lines.

    `lines` is each row's first line, counted from 0 in the data.
    """

    rows: list[bytes]
    lines: Sequence[int]
    size: int
    length: int
    comments: Sequence[Any] = ()


Split = Callable[[bytes, int, bool], Block]
"""Given data, the number of its first line, and whether it ends where a row does."""


def blocks_of(pieces: Iterable[bytes], split: Split) -> Iterator[tuple[int, Block]]:
    """Each block, with the number of its first line. The cuts depend on the content alone."""
    held, line, wanted = bytearray(), 1, BLOCK_BYTES
    for piece in pieces:
        held += piece
        while len(held) >= wanted:
            block = split(bytes(held[:wanted]), line, False)
            if block.size:
                yield line, block
                del held[: block.size]
                line, wanted = line + block.length, BLOCK_BYTES
            elif wanted > MAX_LINE_BYTES:
                raise InputError(
                    f"is longer than {MAX_LINE_BYTES / 1e6:g} MB, the limit",
                    "check the file's format and its line ends",
                    line=line,
                )
            else:
                wanted = min(2 * wanted, MAX_LINE_BYTES + 1)
            beat()
    if held:
        yield line, split(bytes(held), line, True)


def split_lines(data: bytes, final: bool) -> Block:
    """Every whole line, with its ending."""
    if b"\0" in data:
        raise InputError("is not text, or is damaged: it holds zero bytes", kind="damaged")
    lines = data.splitlines(keepends=True)
    size = len(data) - (0 if final else len(lines.pop()))
    return Block(lines, range(len(lines)), size, len(lines))


def quickly(
    rows: list[bytes],
    quick: Callable[[list[bytes]], Content | None],
    careful: Callable[[list[bytes]], Content],
) -> Content:
    """`quick` gives None if any row is irregular. `careful` then reads those around that one."""
    if (content := quick(rows)) is not None:
        return content
    step = max(-(-len(rows) // _PIECES), _PIECES)
    pieces = (rows[at : at + step] for at in range(0, len(rows), step))
    return joined([quick(piece) or careful(piece) for piece in pieces])


def joined(contents: Sequence[Content]) -> Content:
    faults, at = Faults(), 0
    for content in contents:
        faults |= {at + row: cause for row, cause in content.faults.items()}
        at += len(content)
    return Content(np.concatenate([content.values for content in contents]), faults)


class BlockPart(Part):
    """A worker parses only the blocks that hold its rows. A packed file it unpacks up to them."""

    _is_text = True

    @abstractmethod
    def _split(self, data: bytes, line: int, final: bool) -> Block: ...

    @abstractmethod
    def _vectors(self, rows: list[bytes]) -> Content: ...

    @abstractmethod
    def _id_cells(self, rows: list[bytes], locate: Callable[[int], str]) -> pa.Array: ...

    def locate(self, row: int) -> str:
        if not self._is_text or not hasattr(self, "_index"):
            return super().locate(row)
        number = bisect.bisect_right(self._starts, row) - 1
        at, first = row - int(self._starts[number]), int(self._index[number, 2])
        if first:
            return Place(self.file.location, line=first + at)
        with suppress(InputError, JobError):  # a worker may not see the file
            line, block = self._reading(lambda kept: next(self._blocks(number)))
            return self._locator(line, block)(at)
        return super().locate(row)

    def _index_blocks(self) -> Iterator[tuple[int, Block]]:
        """Give the file's blocks as `blocks_of` does, and then note their places."""
        # A block's offset, its first line, and its first row's line if a row is on each after it.
        index, counts, offset, line = [], [0], 0, 1
        with self._stream() as file:
            Stream(file, text=self._is_text).refuse_bomb()
        with self._stream() as file:
            stream = Stream(file, text=self._is_text)
            self._is_plain = stream.is_plain
            for line, block in blocks_of(stream.pieces(), self._split):
                lines = block.lines
                regular = len(lines) and lines[-1] - lines[0] == len(lines) - 1
                index.append((offset, line, line + lines[0] if regular else 0))
                counts.append(len(lines))
                offset += block.size
                yield line, block
        self._index = np.array([*index, (offset, line, 0)], np.int64)
        self._starts = np.cumsum(counts, dtype=np.int64)
        self.n = int(self._starts[-1])

    def _blocks(self, first: int) -> Iterator[tuple[int, Block]]:
        for number, data in enumerate(self._data(first), first):
            line = int(self._index[number, 1])
            block = self._split(data, line, True)
            if len(block.rows) != self._starts[number + 1] - self._starts[number]:
                raise InputError("has changed since the job opened it", kind="changed")
            beat()
            yield line, block

    def _data(self, first: int) -> Iterator[bytes]:
        offsets = self._index[first:, 0].tolist()
        sizes = np.diff(offsets).tolist()
        if self._is_plain:
            for offset, size in zip(offsets, sizes, strict=False):
                self.file.read_into([(offset, held := bytearray(size))])
                yield bytes(held)
            return
        pieces, held = content_of(self._stream(), offsets[0], text=self._is_text), bytearray()
        for size in sizes:
            while len(held) < size and (piece := next(pieces, None)) is not None:
                held += piece
            yield bytes(held[:size])
            del held[:size]

    def _scan(self, start: int, stop: int, kept: dict[Any, Any]) -> tuple[np.ndarray, Faults]:
        if start >= stop:
            return np.empty((0, self.d), self.dtype), {}
        content = joined(list(self._range("vectors", start, stop, kept)))
        return content.values, content.faults

    def _ids(self, start: int, stop: int, kept: dict[Any, Any]) -> pa.Array:
        return pa.concat_arrays(list(self._range("ids", start, stop, kept)))

    def _range(self, what: str, start: int, stop: int, kept: dict[Any, Any]) -> Iterator[Any]:
        number = bisect.bisect_right(self._starts, start) - 1
        first, cursor = int(self._starts[number]), kept.get(what)
        if cursor is None or start < cursor.start or (first > cursor.stop and self._is_plain):
            # Through a copy, or the cursor would keep alive the part whose end closes it.
            cursor = kept[what] = Cursor(copy.copy(self)._parsed(what, number), first, first)
        return cursor.read(start, stop)

    def _parsed(self, what: str, first: int) -> Iterator[Any]:
        for line, block in self._blocks(first):
            if block.rows and what == "ids":
                yield self._id_cells(block.rows, self._locator(line, block))
            elif block.rows:
                # A null row is short in the file, and still takes d values.
                step = max(_PARSED_VALUES // self.d, _PIECES)
                for at in range(0, len(block.rows), step):
                    yield self._vectors(block.rows[at : at + step])

    def _locator(self, line: int, block: Block) -> Callable[[int], str]:
        return lambda row: Place(self.file.location, line=line + block.lines[row])
