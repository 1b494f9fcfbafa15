"""Rows spread over a pool in consecutive ranges of whole blocks."""

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

from re_dist.core.sharded import BLOCK, Result, Task
from re_dist.engine.archives import PART_BYTES, Marker, Span, StateFolder
from re_dist.engine.pool import Pool, WorkerLost, retry
from re_dist.engine.sizing import OutOfMemory
from re_dist.io.rows import Rows, Unreachable

ROUNDS = 16  # of a total; more lose less work with a worker, and wait more often for the slowest
LEAST_ROUND_BLOCKS = 16
"""For each thread, so that a round is not mostly waiting."""

_keys = itertools.count()


class ShardedTable:
    """A `Dataset`. Workers read their ranges on first use, and again when the pool has changed.

    Any method but `total` may raise `WorkerLost`, after which no row has any state.
    """

    def __init__(self, pool: Pool, rows: Rows, reserve: int, state: int) -> None:
        self.rows, self.n, self.d = rows, rows.n, rows.d
        self.state = state
        self._pool = pool
        self._reserve = reserve
        self._key = next(_keys)
        self._epoch = -1
        self._ranges: list[Span] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *failure: object) -> None:
        if kind is None:
            self._pool.forget(self._key)

    def run(self, task: Task[Result]) -> Result:
        with self._reading():
            return self._pool.reduce(self._key, task, len(self._placed()))

    def total(self, task: Task[Result]) -> Result:
        """`run` for a task that keeps no state. It goes in rounds, and a lost worker costs one."""
        blocks = self.n // BLOCK // self._pool.size // ROUNDS + 1
        size = BLOCK * max(blocks, LEAST_ROUND_BLOCKS * self._pool.threads)
        done: dict[Span, Any] = {}

        def finish() -> None:
            with self._pool.share(task) as shared, self._reading():
                while left := _gaps(done, self.n):
                    self._pool.grow()
                    shares = {i: _within(left, *span) for i, span in enumerate(self._placed())}
                    now = {
                        i: (share[0][0], min(share[0][0] + size, share[0][1]))
                        for i, share in shares.items()
                        if share
                    }
                    calls = {i: (self._key, shared, span) for i, span in now.items()}
                    done.update(zip(now.values(), self._pool.call("run", calls), strict=True))
                    _join(done)

        retry(finish, lambda: sum(stop - start for start, stop in done))
        return done[0, self.n]

    def clear(self) -> None:
        self._each("clear")

    def writers(self, marker: Marker) -> int:
        """How many processes would share the writing of the rows' state."""
        seen = self._each("sees", marker)
        return len(seen) if all(seen) else 1

    def save(self, folder: StateFolder) -> list[Span]:
        """Write the rows' state, through this process for workers that cannot; give its spans."""
        size = max(1, PART_BYTES // max(self.state, 1))
        shares = [
            [(at, min(at + size, stop)) for at in range(start, stop, size)]
            for start, stop in self._placed()
        ]
        for place, share in self._left_by("save", folder, shares):
            for span in share:
                folder.write(span, self._pool.call("export", {place: (self._key, *span)})[0])
        return list(itertools.chain(*shares))

    def restore(self, folder: StateFolder, parts: Sequence[Span]) -> None:
        firsts, ends = zip(*parts, strict=True)
        shares = [
            parts[bisect_right(ends, start) : bisect_left(firsts, stop)]
            for start, stop in self._placed()
        ]
        for place, share in self._left_by("reload", folder, shares):
            for span in share:
                self._pool.call("restore", {place: (self._key, span[0], folder.read(span))})

    def _left_by(
        self, method: str, folder: StateFolder, shares: Sequence[Sequence[Span]]
    ) -> list[tuple[int, Sequence[Span]]]:
        """Have each worker deal with its share of the folder; give those that could not."""
        calls = {place: (self._key, folder, share) for place, share in enumerate(shares)}
        done = self._pool.call(method, calls)
        return [(place, share) for place, share in enumerate(shares) if not done[place]]

    def _each(self, method: str, *arguments: Any) -> list[Any]:
        places = range(len(self._placed()))
        return self._pool.call(method, dict.fromkeys(places, (self._key, *arguments)))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except Unreachable as error:
            # The others may have finished the pass, so this too goes back to a checkpoint.
            self.rows, self._epoch = self.rows.shipped(), -1
            raise WorkerLost(str(error)) from None

    def _placed(self) -> list[Span]:
        while self._epoch != self._pool.epoch:
            blocks = -(-self.n // BLOCK)
            count = min(blocks, self._pool.size)
            cuts = [min(blocks * i // count * BLOCK, self.n) for i in range(count + 1)]
            self._ranges = list(itertools.pairwise(cuts))
            loads = {
                i: (self._key, self.rows.portable(*span), *span, self._reserve, self.state)
                for i, span in enumerate(self._ranges)
            }
            try:
                self._pool.call("load", loads)
                self._epoch = self._pool.epoch
            except OutOfMemory:
                if not self._pool.replenish():
                    raise
        return self._ranges


def _within(spans: Sequence[Span], start: int, stop: int) -> list[Span]:
    clipped = ((max(low, start), min(high, stop)) for low, high in spans)
    return [(low, high) for low, high in clipped if low < high]


def _gaps(done: Iterable[Span], n: int) -> list[Span]:
    edges = [0, *itertools.chain(*sorted(done)), n]
    return _within(list(zip(edges[::2], edges[1::2], strict=True)), 0, n)


def _join(done: dict[Span, Any]) -> None:
    """Add up the results of ranges that touch."""
    last: Span | None = None
    for span in sorted(done):
        if last is not None and last[1] == span[0]:
            joined = done.pop(last) + done.pop(span)
            done[span := (last[0], span[1])] = joined
        last = span
