"""A worker: it holds shards and runs tasks on them, in a Ray actor or in this process alike."""

from collections.abc import Callable, Sequence
from typing import Any

from re_dist.core.heartbeat import beat
from re_dist.core.sharded import Task
from re_dist.engine.archives import Arrays, Marker, Span, StateFolder
from re_dist.engine.shard import Shard, row_bytes, whole_blocks
from re_dist.engine.sizing import process_memory
from re_dist.errors import InputError
from re_dist.io.rows import Rows
from re_dist.io.storage import Inaccessible


class OutOfMemory(InputError):
    """A worker's memory is too small for its share of the job."""


class Worker:
    """`memory` bounds the whole process."""

    def __init__(self, memory: int, threads: int = 1) -> None:
        self._memory = memory
        self._threads = threads
        self._shards: dict[int, Shard] = {}

    def load(self, key: int, rows: Rows, start: int, stop: int, reserve: int, state: int) -> None:
        """Take on a range. Its tasks need `reserve` bytes beside the rows, and `state` a row."""
        self.drop(key)
        room = self._room(rows, stop - start, reserve + (stop - start) * state)
        self._shards[key] = Shard(rows, start, stop, room)

    def drop(self, key: int) -> None:
        self._shards.pop(key, None)

    def run(self, key: int, task: Task[Any], span: Span | None = None) -> Any:
        """Run a task on the shard, or on a `span` of it without the rows' state."""
        shard = self._shards[key]
        self._evict(shard.room - shard.wanted_bytes, shard)
        result = None
        for index in shard.holding(span):
            part = task(shard.chunk(index) if span is None else shard.piece(index, *span))
            result = part if result is None else result + part
            beat()
        return result

    def add(self, first: Any, *rest: Any) -> Any:
        return sum(rest, first)

    def apply(
        self, function: Callable[[Rows, int, int], Any], rows: Rows, span: Span, reserve: int
    ) -> Any:
        self._evict(self._room(rows, span[1] - span[0], reserve))
        return function(rows, *span)

    def clear(self, key: int) -> None:
        self._shards[key].clear()

    def sees(self, key: int, marker: Marker) -> bool:
        return marker.seen()

    def save(self, key: int, folder: StateFolder, parts: Sequence[Span]) -> bool:
        """Write the state of these rows, if this worker can."""
        return self._transfer(folder, parts, lambda p: folder.write(p, self.export(key, *p)))

    def reload(self, key: int, folder: StateFolder, parts: Sequence[Span]) -> bool:
        """Read the state of these rows, if this worker can."""
        return self._transfer(folder, parts, lambda p: self.restore(key, p[0], folder.read(p)))

    def export(self, key: int, start: int, stop: int) -> Arrays:
        return self._shards[key].export(start, stop)

    def restore(self, key: int, start: int, state: Arrays) -> None:
        self._shards[key].restore(start, state)

    @staticmethod
    def _transfer(folder: StateFolder, parts: Sequence[Span], move: Callable[[Span], None]) -> bool:
        if not folder.marker.seen():
            return False
        try:
            for part in parts:
                move(part)
        except Inaccessible:  # as with credentials that only read
            return False
        return True

    def _room(self, rows: Rows, count: int, reserve: int) -> int:
        """The bytes that are left for rows, of which one block at least must fit."""
        threads = min(self._threads, -(-count // whole_blocks(0, rows)))
        fixed = process_memory(rows.d, threads) + reserve
        least = fixed + min(count, whole_blocks(0, rows)) * row_bytes(rows)
        if self._memory < least and not rows.in_memory:
            raise OutOfMemory(
                f"a worker has {self._memory / 1e6:,.0f} MB and needs {least / 1e6:,.0f} MB even "
                f"to stream {count:,} rows; raise --worker-memory, lower --threads or add workers"
            )
        return self._memory - fixed

    def _evict(self, allowed: int, spared: Shard | None = None) -> None:
        """The work in hand comes first; other tables give up cached rows for it."""
        others = [other for other in self._shards.values() if other is not spared]
        for other in others:
            while other.cached and sum(each.cached_bytes for each in others) > allowed:
                other.cached.popitem()
