"""One worker's range of a table: its chunks, those of them that are cached, and their state."""

import numpy as np

from re_dist.core.sharded import BLOCK, Chunk
from re_dist.io.rows import Rows

READ_BYTES = 16 << 20
STREAMED_BYTES = 128 << 20
MAX_CHUNK_ROWS = 1 << 30
"""Rows within a chunk are numbered in 32 bits."""


def read_chunk(rows: Rows, start: int, stop: int, kept: dict[str, np.ndarray]) -> Chunk:
    """Read and check a range in pieces, so that nothing but the result is large."""
    size = whole_blocks(READ_BYTES, rows)
    out = None if rows.in_memory else np.empty((stop - start, rows.d), rows.dtype)
    for at in range(start, stop, size):
        piece = rows.read(at, min(at + size, stop))
        if out is not None:
            out[at - start : at - start + len(piece)] = piece
    block = rows.fetch(start, stop) if out is None else out
    return Chunk(start, block, rows.weights(start, stop), kept)


def row_bytes(rows: Rows) -> int:
    return rows.d * rows.dtype.itemsize


def whole_blocks(size: int, rows: Rows) -> int:
    """The most rows, in whole blocks and at least one, that take `size` bytes."""
    return max(1, size // row_bytes(rows) // BLOCK) * BLOCK


class Shard:
    """Rows `start` to `stop`, as one chunk if they fit in `room` bytes and else as many."""

    def __init__(self, rows: Rows, start: int, stop: int, room: int) -> None:
        self.rows = rows
        self.room = room
        fits = rows.in_memory or (stop - start) * row_bytes(rows) <= room
        size = MAX_CHUNK_ROWS if fits else whole_blocks(min(STREAMED_BYTES, room // 3), rows)
        self.ranges = [(at, min(at + size, stop)) for at in range(start, stop, size)]
        self.cached: dict[int, Chunk] = {}
        self._kept: list[dict[str, np.ndarray]] = [{} for _ in self.ranges]
        # A streamed shard leaves room for the chunk that is passing through.
        self._cacheable = len(self.ranges) if fits else room // (size * row_bytes(rows)) - 1

    @property
    def cached_bytes(self) -> int:
        return 0 if self.rows.in_memory else sum(c.rows.nbytes for c in self.cached.values())

    @property
    def wanted_bytes(self) -> int:
        count = 0 if self.rows.in_memory else sum(stop - start for start, stop in self.ranges)
        return min(self.room, count * row_bytes(self.rows))

    def chunk(self, index: int) -> Chunk:
        if index in self.cached:
            return self.cached[index]
        chunk = read_chunk(self.rows, *self.ranges[index], self._kept[index])
        if index < self._cacheable:
            self.cached[index] = chunk
        return chunk

    def clear(self) -> None:
        for kept in self._kept:
            kept.clear()

    def export(self, start: int, stop: int) -> list[dict[str, np.ndarray]]:
        """The state of the rows from `start` to `stop` that are here, a chunk at a time."""
        return [
            {name: array[max(start - first, 0) : stop - first] for name, array in kept.items()}
            for (first, last), kept in zip(self.ranges, self._kept, strict=True)
            if first < stop and start < last
        ]

    def restore(self, start: int, state: dict[str, np.ndarray]) -> None:
        """Take whatever belongs here from the state of the rows that begin at `start`."""
        for (first, last), kept in zip(self.ranges, self._kept, strict=True):
            for name, array in state.items():
                low, high = max(first, start), min(last, start + len(array))
                if low < high:
                    if name not in kept:
                        kept[name] = np.zeros((last - first, *array.shape[1:]), array.dtype)
                    kept[name][low - first : high - first] = array[low - start : high - start]
