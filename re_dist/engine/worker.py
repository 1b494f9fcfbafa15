"""A worker: it holds shards and runs tasks on them, in a Ray actor or in this process alike."""

from collections.abc import Callable
from typing import Any

import numpy as np

from re_dist.core.sharded import Task
from re_dist.engine.shard import Shard, row_bytes, whole_blocks
from re_dist.engine.sizing import PROCESS_BYTES
from re_dist.errors import InputError
from re_dist.io.rows import Rows


class Worker:
    """`memory` bounds the whole process. `beats` counts finished chunks, as a sign of life."""

    def __init__(self, memory: int) -> None:
        self.beats = 0
        self._memory = memory
        self._shards: dict[int, Shard] = {}

    def load(self, key: int, rows: Rows, start: int, stop: int, reserve: int) -> None:
        """Take on a range. `reserve` is what its tasks need beside the rows."""
        fixed = PROCESS_BYTES + reserve
        least = fixed + min(stop - start, whole_blocks(0, rows)) * row_bytes(rows)
        if self._memory < least and not rows.in_memory:
            raise InputError(
                f"a worker has {self._memory / 1e6:,.0f} MB and needs {least / 1e6:,.0f} MB even "
                f"to stream its {stop - start:,} rows; raise --worker-memory or add workers"
            )
        self._shards[key] = Shard(rows, start, stop, self._memory - fixed)

    def drop(self, key: int) -> None:
        self._shards.pop(key, None)

    def run(self, key: int, task: Task[Any]) -> Any:
        shard = self._shards[key]
        self._make_room(shard)
        result = None
        for index in range(len(shard.ranges)):
            part = task(shard.chunk(index))
            result = part if result is None else result + part
            self.beats += 1
        return result

    def apply(
        self, function: Callable[[Rows, int, int], Any], rows: Rows, start: int, stop: int
    ) -> Any:
        return function(rows, start, stop)

    def clear(self, key: int) -> None:
        self._shards[key].clear()

    def export(self, key: int, start: int, stop: int) -> list[dict[str, np.ndarray]]:
        return self._shards[key].export(start, stop)

    def restore(self, key: int, start: int, state: dict[str, np.ndarray]) -> None:
        self._shards[key].restore(start, state)

    def _make_room(self, shard: Shard) -> None:
        """The table in use comes first; the others give up cached rows for it."""
        others = [other for other in self._shards.values() if other is not shard]
        for other in others:
            while other.cached and (
                sum(each.cached_bytes for each in others) + shard.wanted_bytes > shard.room
            ):
                other.cached.popitem()
