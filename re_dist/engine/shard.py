"""One worker's range of a table: its chunks, those of them that are cached, and their state."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from re_dist.common.heartbeat import beat
from re_dist.common.threads import ahead
from re_dist.core.sharded import BLOCK, Chunk
from re_dist.engine.archives import Arrays, Span
from re_dist.engine.spill import Disk, Spill
from re_dist.io.rows import Rows

READ_BYTES = 16 << 20  # at once; larger takes fewer requests, more memory and longer between beats
STREAMED_BYTES = 128 << 20  # in a chunk; larger repeats a task's set-up less, and caches less
STREAMED_PER_RESERVE = 4
"""Beside a large model a chunk is this many times its size, since it costs a pass over it."""
MAX_CHUNK_ROWS = 1 << 30
"""Rows within a chunk are numbered in 32 bits."""


def read_chunk(rows: Rows, start: int, stop: int, kept: Arrays) -> Chunk:
    """Read and check a range in pieces, so that nothing but the result is large."""
    size = whole_blocks(READ_BYTES, rows)
    out = None if rows.in_memory else np.empty((stop - start, rows.d), rows.dtype)
    for at in range(start, stop, size):
        piece = rows.read(at, min(at + size, stop))
        if out is not None:
            out[at - start : at - start + len(piece)] = piece
        beat()
    block = rows.fetch(start, stop) if out is None else out
    return Chunk(start, block, rows.weights(start, stop), kept)


def read_chunks(rows: Rows, ranges: Sequence[slice]) -> Iterator[Chunk]:
    """Each range in turn, read while the one before it is worked on."""
    return ahead(lambda span: read_chunk(rows, span.start, span.stop, {}), ranges)


def row_bytes(rows: Rows) -> int:
    return rows.d * rows.dtype.itemsize


def whole_blocks(size: int, rows: Rows) -> int:
    """The most rows, in whole blocks and at least one, that take `size` bytes."""
    return max(1, size // row_bytes(rows) // BLOCK) * BLOCK


class Shard:
    """Rows `start` to `stop`, as one chunk if they fit in `room` bytes and else as many.

    Chunks that are not cached in memory are kept on the `disk`, if they are slow to read.
    """

    def __init__(
        self, rows: Rows, start: int, stop: int, room: int, reserve: int, disk: Disk
    ) -> None:
        self.rows = rows
        self.room = room
        fits = rows.in_memory or (not rows.inflates and (stop - start) * row_bytes(rows) <= room)
        streamed = min(max(STREAMED_BYTES, STREAMED_PER_RESERVE * reserve), room // 6)
        size = MAX_CHUNK_ROWS if fits else whole_blocks(streamed, rows)
        self.ranges = [(at, min(at + size, stop)) for at in range(start, stop, size)]
        self.cached: dict[int, Chunk] = {}
        self._kept: list[Arrays] = [{} for _ in self.ranges]
        # A streamed shard leaves room for the chunk in hand, and for the one that is being read.
        self._cacheable = len(self.ranges) if fits else room // (size * row_bytes(rows)) - 2
        if rows.inflates:
            self._cacheable = min(self._cacheable, 0)
        self._disk = disk
        self._spill: Spill | None = None

    @property
    def cached_bytes(self) -> int:
        return 0 if self.rows.in_memory else sum(c.rows.nbytes for c in self.cached.values())

    @property
    def wanted_bytes(self) -> int:
        count = 0 if self.rows.in_memory else sum(stop - start for start, stop in self.ranges)
        return min(self.room, count * row_bytes(self.rows))

    def holding(self, span: Span | None) -> list[int]:
        """The chunks that have rows in `span`, or all."""
        return [
            index
            for index, (first, last) in enumerate(self.ranges)
            if span is None or (first < span[1] and span[0] < last)
        ]

    def chunks(self, span: Span | None = None) -> Iterator[Chunk]:
        """All chunks, with their state; or their rows within a `span`, with none."""

        def read(index: int) -> Chunk:
            return self._chunk(index) if span is None else self._piece(index, *span)

        wanted = self.holding(span)
        waits = self._cacheable >= 0 and not all(index in self.cached for index in wanted)
        return ahead(read, wanted) if waits else map(read, wanted)

    def release(self) -> None:
        """Give up the memory of one cached chunk."""
        self._keep_on_disk(self.cached.popitem()[1])

    def _chunk(self, index: int) -> Chunk:
        if index in self.cached:
            return self.cached[index]
        chunk = replace(self._piece(index, *self.ranges[index]), kept=self._kept[index])
        if index < self._cacheable:
            self.cached[index] = chunk
        else:
            self._keep_on_disk(chunk)
        return chunk

    def _piece(self, index: int, start: int, stop: int) -> Chunk:
        """The rows of a chunk that lie in a range. It adds nothing to the caches."""
        first, last = self.ranges[index]
        start, stop = max(start, first), min(stop, last)
        if index in self.cached:
            whole, part = self.cached[index], slice(start - first, stop - first)
            weights = None if whole.weights is None else whole.weights[part]
            return Chunk(start, whole.rows[part], weights)
        if self._spill is not None and first in self._spill:
            return self._spill.read(first, start, stop)
        return read_chunk(self.rows, start, stop, {})

    def _keep_on_disk(self, chunk: Chunk) -> None:
        if self.rows.reads_quickly or (self._spill is not None and chunk.start in self._spill):
            return
        try:
            if self._disk.has_room(chunk.rows.nbytes + 8 * chunk.n * (chunk.weights is not None)):
                self._spill = self._spill or self._disk.open()
                self._spill.write(chunk)
        except OSError:  # a full disk only means that rows are fetched again
            self._disk.give_up()

    def clear(self) -> None:
        for kept in self._kept:
            kept.clear()

    def export(self, start: int, stop: int) -> Arrays:
        """The state of the rows from `start` to `stop`, all of which are here."""
        held = [(self.ranges[i][0], self._kept[i]) for i in self.holding((start, stop))]
        return {
            name: np.concatenate([kept[name][max(start - at, 0) : stop - at] for at, kept in held])
            for name in held[0][1]
        }

    def restore(self, start: int, state: Arrays) -> None:
        """Take whatever belongs here from the state of the rows that begin at `start`."""
        for (first, last), kept in zip(self.ranges, self._kept, strict=True):
            for name, array in state.items():
                low, high = max(first, start), min(last, start + len(array))
                if low < high:
                    if name not in kept:
                        kept[name] = np.zeros((last - first, *array.shape[1:]), array.dtype)
                    kept[name][low - first : high - first] = array[low - start : high - start]
