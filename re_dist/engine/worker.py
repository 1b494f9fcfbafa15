"""A worker: it holds shards and runs tasks on them, in a Ray actor or in this process alike."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from re_dist.common.heartbeat import beat
from re_dist.core.sharded import Chunk, Piece, PiecewiseTask, Task
from re_dist.engine.archives import Arrays, Marker, Span, StateFolder
from re_dist.engine.shard import Shard
from re_dist.engine.sizing import Need, process_memory
from re_dist.engine.spill import Disk
from re_dist.io.rows import Rows
from re_dist.io.storage import Inaccessible


class Worker:
    """`memory` bounds the whole process."""

    def __init__(self, memory: int, threads: int = 1, disk: Disk | None = None) -> None:
        self._memory = memory
        self._threads = threads
        self._disk = disk or Disk(0)
        self._shards: dict[int, Shard] = {}

    def limit(self, memory: int) -> None:
        self._memory = memory

    def load(self, key: int, rows: Rows, start: int, stop: int, reserve: int, state: int) -> None:
        """Take on a range. Its tasks need `reserve` bytes beside the rows, and `state` a row."""
        self.drop(key)
        room = self._room(rows, stop - start, reserve, state)
        self._shards[key] = Shard(rows, start, stop, room, reserve, self._disk)

    def drop(self, key: int) -> None:
        self._shards.pop(key, None)

    def run(self, key: int, task: Task[Any], span: Span | None = None) -> Any:
        """Run a task on the shard, or on a `span` of it without the rows' state."""
        if isinstance(task, PiecewiseTask):
            return [piece.finished() for piece in task.over(self._chunks(key, span))]
        result = None
        for part in map(task, self._chunks(key, span)):
            result = part if result is None else result + part
        return result

    def pieces(self, key: int, task: PiecewiseTask) -> Iterator[Piece]:
        return task.over(self._chunks(key, None))

    def add(self, first: Any, *rest: Any) -> Any:
        return sum(rest, first)

    def finish(self, *pieces: Piece) -> Any:
        return self.add(*pieces).finished()

    def apply(
        self, function: Callable[[Rows, int, int], Any], rows: Rows, span: Span, reserve: int
    ) -> Any:
        self._evict(self._room(rows, span[1] - span[0], reserve))
        return function(rows, *span)

    def perform(self, action: Callable[[], Any], reserve: int) -> Any:
        need = Need(count=0, process=process_memory(0, 1), model=reserve, state=0, block=0)
        if self._memory < need.least:
            raise need.refusal("the job", self._memory, 0)
        self._evict(self._memory - need.least)
        return action()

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

    def _chunks(self, key: int, span: Span | None) -> Iterator[Chunk]:
        shard = self._shards[key]
        self._evict(shard.room - shard.wanted_bytes, shard)
        for chunk in shard.chunks(span):
            yield chunk
            del chunk  # before the next but one is read
            beat()

    def _room(self, rows: Rows, count: int, reserve: int, state: int = 0) -> int:
        """The bytes that are left for rows, of which one block at least must fit."""
        need = Need.of(rows, count, self._threads, reserve, state)
        if self._memory < need.least and not rows.in_memory:
            raise need.refusal("the job", self._memory, rows.n)
        return self._memory - need.least + need.block

    def _evict(self, allowed: int, spared: Shard | None = None) -> None:
        """The work in hand comes first; other tables give up cached rows for it."""
        others = [other for other in self._shards.values() if other is not spared]
        for other in others:
            while other.cached and sum(each.cached_bytes for each in others) > allowed:
                other.release()
