"""Rows spread over a pool in consecutive ranges of whole blocks."""

import itertools
from typing import Any, Self

import numpy as np

from re_dist.core.sharded import BLOCK, Result, Task
from re_dist.engine.pool import Pool
from re_dist.io.rows import Rows, Unreachable

_keys = itertools.count()


class ShardedTable:
    """A `Table`. Workers read their ranges on first use, and again when the pool has changed.

    Any method may raise `WorkerLost`, after which no row has any state.
    """

    def __init__(self, pool: Pool, rows: Rows, reserve: int, state: int) -> None:
        self.rows, self.n, self.d = rows, rows.n, rows.d
        self.state = state
        self._pool = pool
        self._reserve = reserve
        self._key = next(_keys)
        self._epoch = -1
        self._ranges: list[tuple[int, int]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *failure: object) -> None:
        if kind is None:
            self._pool.forget(self._key)

    def run(self, task: Task[Result]) -> Result:
        try:
            return self._pool.reduce(self._key, task, len(self._placed()))
        except Unreachable:
            self.rows, self._epoch = self.rows.shipped(), -1
            return self._pool.reduce(self._key, task, len(self._placed()))

    def clear(self) -> None:
        self._call("clear", 0, self.n)

    def export(self, start: int, stop: int) -> dict[str, np.ndarray]:
        parts = [part for some in self._call("export", start, stop, start, stop) for part in some]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def restore(self, start: int, stop: int, state: dict[str, np.ndarray]) -> None:
        self._call("restore", start, stop, start, state)

    def _call(self, method: str, start: int, stop: int, *arguments: Any) -> list[Any]:
        """Call the workers that hold any of the rows from `start` to `stop`."""
        holders = [i for i, (low, high) in enumerate(self._placed()) if low < stop and start < high]
        return self._pool.call(method, dict.fromkeys(holders, (self._key, *arguments)))

    def _beside(self, start: int, stop: int) -> int:
        return self._reserve + (stop - start) * self.state

    def _placed(self) -> list[tuple[int, int]]:
        if self._epoch != self._pool.epoch:
            blocks = -(-self.n // BLOCK)
            count = min(blocks, self._pool.size)
            cuts = [min(blocks * i // count * BLOCK, self.n) for i in range(count + 1)]
            self._ranges = list(itertools.pairwise(cuts))
            loads = {
                i: (self._key, self.rows.portable(*span), *span, self._beside(*span))
                for i, span in enumerate(self._ranges)
            }
            self._pool.call("load", loads)
            self._epoch = self._pool.epoch
        return self._ranges
