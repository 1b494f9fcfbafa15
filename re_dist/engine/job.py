"""A running job: its pool and checkpoints, and the recovery that problems never see."""

import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from re_dist.core.loop import Fit, Observer, Record, iterate
from re_dist.core.schedule import Schedule, Step
from re_dist.core.sharded import Parameters, Problem
from re_dist.core.threads import cores
from re_dist.engine.checkpoints import Checkpoints, Snapshot
from re_dist.engine.pool import LocalPool, Pool, persist
from re_dist.engine.resources import Resources, available_cores
from re_dist.engine.sizing import STATE_BYTES, machine_memory
from re_dist.engine.table import ShardedTable
from re_dist.io.rows import Rows, Unreachable
from re_dist.io.storage import Location

Value = TypeVar("Value")

WORK_PER_CHECKPOINT = 30
"""Steps run for this many times as long as a checkpoint takes before the next is written."""
LEAST_SECONDS = 1.0
GUESSED_BYTES_A_SECOND = 500e6


@dataclass
class Job:
    """Stage names must be unique within a job: they name its checkpoints."""

    pool: Pool
    checkpoints: Checkpoints | None = None
    observe: Observer | None = None
    say: Callable[[str], None] = lambda message: None
    timings: dict[str, float] = field(default_factory=dict)

    def load(self, rows: Rows, reserve: int = 0, state: int = STATE_BYTES) -> ShardedTable:
        """Spread rows over the workers, until the table's `with` block ends.

        A worker's tasks need `reserve` bytes beside the rows, and `state` more for each row.
        """
        return ShardedTable(self.pool, rows, reserve, state)

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.timings[name] = self.timings.get(name, 0.0) + time.perf_counter() - began

    def once(self, stage: str, compute: Callable[[], Parameters]) -> Parameters:
        """The arrays that `compute` gives, or gave before a resume. It may be called again."""
        if self.checkpoints and (saved := self.checkpoints.load(stage)):
            return saved.parameters
        parameters = persist(compute)
        self._save(stage, Snapshot(parameters))
        return parameters

    def solve(
        self,
        stage: str,
        table: ShardedTable,
        problem: Problem,
        start: Snapshot,
        schedule: Schedule,
        *,
        max_plain: int = 0,
        tol: float = 0.0,
        later: int = 0,
    ) -> Snapshot:
        """Run the driver loop, going back to the last checkpoint whenever a worker is lost.

        `later` tells the observer of steps that a following stage will add.
        """
        now = start
        cost = table.n * table.state / GUESSED_BYTES_A_SECOND
        saved_at = time.monotonic()

        def advance(step: Step) -> Fit:
            nonlocal now
            sums = table.run(problem.sweep(now.parameters, step))
            parameters, fit = problem.update(now.parameters, step, sums)
            now = Snapshot(parameters, now.history)
            return fit

        def observe(record: Record, total: int) -> None:
            nonlocal now, cost, saved_at
            now = Snapshot(now.parameters, (*now.history, record))
            if self.observe:
                self.observe(record, total + later)
            began = time.monotonic()
            due = began - saved_at > max(LEAST_SECONDS, WORK_PER_CHECKPOINT * cost)
            if self.checkpoints and due and record.step + 1 < total:
                self._save(stage, now, table)
                saved_at = time.monotonic()
                cost = saved_at - began
                if self.pool.grow():
                    self.checkpoints.load(stage, table)

        def attempt() -> Snapshot:
            nonlocal now
            table.clear()
            saved = self.checkpoints.load(stage, table) if self.checkpoints else None
            now = saved or start
            if now.stop is not None:
                return now
            if saved:
                self.say(f"going on from step {len(now.history)}")
            outcome = iterate(
                advance, schedule, max_plain=max_plain, tol=tol, observe=observe, done=now.history
            )
            ended = Snapshot(now.parameters, outcome.history, outcome.stop)
            self._save(stage, ended)
            return ended

        return persist(attempt, lambda: len(now.history))

    def map(
        self, function: Callable[[Rows, int, int], Value], rows: Rows, ranges: Sequence[slice]
    ) -> Iterator[Value]:
        """`function(rows, start, stop)` for each range, on the workers, and in order.

        Nothing is cached, and the driver holds one result a worker at most.
        """
        done = 0

        def some() -> list[Any]:
            self.pool.grow()
            calls = {
                place: (function, rows.portable(span.start, span.stop), span.start, span.stop)
                for place, span in enumerate(ranges[done : done + self.pool.size])
            }
            return self.pool.call("apply", calls)

        while done < len(ranges):
            try:
                results = persist(some)
            except Unreachable:
                rows = rows.shipped()
                results = persist(some)
            done += len(results)
            yield from results

    def _save(self, stage: str, snapshot: Snapshot, table: ShardedTable | None = None) -> None:
        if self.checkpoints:
            with self.timing("checkpoints"):
                self.checkpoints.save(stage, snapshot, table)


@contextmanager
def open_job(
    resources: Resources,
    *,
    checkpoints: Checkpoints | None = None,
    observe: Observer | None = None,
    say: Callable[[str], None] = lambda message: None,
) -> Iterator[Job]:
    """Start the workers. On Ray, a job with nowhere to checkpoint uses a temporary folder."""
    began = time.perf_counter()
    with ExitStack() as stack:
        pool: Pool
        if resources.uses_ray:
            from re_dist.engine.ray_pool import open_ray_pool

            pool = stack.enter_context(open_ray_pool(resources, say))
            if checkpoints is None:
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="re-dist-"))
                checkpoints = Checkpoints(Location.parse(folder), {})
            stack.enter_context(cores(available_cores()))
        else:
            pool = LocalPool(resources.memory_bytes or machine_memory() * 6 // 10)
            stack.enter_context(cores(resources.threads or available_cores()))
        yield Job(pool, checkpoints, observe, say, {"start-up": time.perf_counter() - began})
