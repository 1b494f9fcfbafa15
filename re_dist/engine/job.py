"""A running job: its pool and checkpoints, and the recovery that problems never see."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from re_dist.common.arrays import from_arrays, json_array, json_of
from re_dist.common.threads import cores
from re_dist.core.loop import Fit, Observer, Record, iterate
from re_dist.core.schedule import Schedule, Step
from re_dist.core.sharded import BLOCK, Parameters, Preparing, Problem
from re_dist.engine.checkpoints import WINDOW, Checkpoints, Snapshot
from re_dist.engine.machine import available_cores, limit_cores, machine_memory, usable_memory
from re_dist.engine.pool import LocalPool, Pool, WorkerLost, resumed, retry
from re_dist.engine.ray.cluster import connect
from re_dist.engine.resources import Resources
from re_dist.engine.sizing import PROCESS_BYTES, STATE_BYTES, Need, OutOfMemory, megabytes
from re_dist.engine.spill import Disk
from re_dist.engine.table import ShardedTable
from re_dist.io.rows import Faults, Rows, Unreachable
from re_dist.io.scratch import scratch_folder
from re_dist.io.storage import Location
from re_dist.io.subset import Pilot, has_windows, sample_of

Value = TypeVar("Value")

WORK_PER_CHECKPOINT = 30
"""Steps run for this many times as long as a checkpoint takes before the next is written."""
LEAST_SECONDS = 1.0
DISK_RATE, STORE_RATE = 100e6, 30e6
"""Bytes a second, on the low side, by which a stage's first checkpoint is judged."""


@dataclass
class Job:
    """Stage names must be unique within a job: they name its checkpoints."""

    pool: Pool
    checkpoints: Checkpoints | None = None
    observe: Observer | None = None
    say: Callable[[str], None] = lambda message: None
    timings: dict[str, float] = field(default_factory=dict)
    _latency: float = field(default=0.0, init=False)
    """Seconds that the last checkpoint without rows took."""
    _window: int = field(default=0, init=False)

    def require(
        self, work: str, rows: Rows, reserve: int, state: int = 0, *, driver: int = 0
    ) -> None:
        """Refuse `work` that could not `load` these rows, or whose `driver` bytes are not there."""
        pool, count = self.pool, -(-rows.n // BLOCK // self.pool.wanted) * BLOCK
        need = Need.of(rows, min(count, rows.n), pool.threads, reserve, state)
        if need.least > pool.memory and not rows.in_memory:
            raise need.refusal(work, pool.memory, rows.n)
        if driver > PROCESS_BYTES and PROCESS_BYTES + driver > (memory := machine_memory()):
            raise OutOfMemory(
                f"{work} does not fit: it needs {megabytes(PROCESS_BYTES + driver)} on the "
                f"machine that runs the command, which has {megabytes(memory)}",
                "use a larger one, or a smaller model",
            )

    def load(self, rows: Rows, reserve: int = 0, state: int = STATE_BYTES) -> ShardedTable:
        """Spread rows over the workers, until the table's `with` block ends.

        A worker's tasks need `reserve` bytes beside the rows, and `state` more for each row.
        """
        return ShardedTable(self.pool, rows, reserve, state)

    def sample(self, rows: Rows, most: int | None, seed: int) -> Rows:
        """At most so many rows. The job's first thin sample settles how long its windows are."""

        def window() -> int:
            pilot = Pilot(rows)
            (scanned,) = self.map(_scan, pilot, [slice(0, pilot.n)])
            return pilot.window(*scanned)

        if not self._window and has_windows(rows, most):
            with self.timing("reading"):
                self._window = self.once_json(WINDOW, window)
        return sample_of(rows, most, seed, self._window or 1)

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.timings[name] = self.timings.get(name, 0.0) + time.perf_counter() - began

    def account(self, began: float) -> dict[str, Any]:
        """What a report says of the job's workers, and of its time since then."""
        return {
            "workers": None if isinstance(self.pool, LocalPool) else self.pool.size,
            "workers_lost": self.pool.lost,
            "timings": self.timings | {"total": time.perf_counter() - began},
        }

    def timed(self, name: str, values: Iterator[Value]) -> Iterator[Value]:
        """The same values, timing how long they take to come."""
        while True:
            with self.timing(name):
                value = next(values, None)
            if value is None:
                return
            yield value

    def once(self, stage: str, compute: Callable[[], Value], kind: type = dict) -> Value:
        """The arrays, in a `kind`, that `compute` gives or gave before a resume.

        It is called again after a lost worker, so it must seed its own random numbers.
        """
        if self.checkpoints and (saved := self.checkpoints.load(stage)):
            return from_arrays(kind, saved.parameters)
        parameters = retry(compute)
        self._latency = self._save(stage, Snapshot(parameters))
        return parameters

    def once_json(self, stage: str, compute: Callable[[], Any]) -> Any:
        """`once`, for what JSON can hold."""
        return json_of(self.once(stage, lambda: {"json": json_array(compute())})["json"])

    def solve(
        self,
        stage: str,
        table: ShardedTable,
        problem: Problem[Parameters, Any],
        start: Snapshot[Parameters] | Callable[[], Snapshot[Parameters]],
        schedule: Schedule,
        *,
        max_plain: int = 0,
        tol: float = 0.0,
        later: int = 0,
    ) -> Snapshot[Parameters]:
        """Run the driver loop, going back to the last checkpoint whenever a worker is lost.

        A large `start` can be a function, which is called whenever the loop must begin again.
        `later` tells the observer of steps that a following stage will add.
        """
        now: Snapshot[Any] = Snapshot(None)
        cost, saves = None, 0
        saved_at = time.monotonic()

        def advance(step: Step) -> Fit:
            nonlocal now
            if isinstance(problem, Preparing):
                now = Snapshot(problem.prepare(now.parameters, step), now.history)
            sums = table.run(problem.sweep(now.parameters, step))
            parameters, fit = problem.update(now.parameters, step, sums)
            now = Snapshot(parameters, now.history)
            return fit

        def observe(record: Record, total: int) -> None:
            nonlocal now, cost, saves, saved_at
            now = Snapshot(now.parameters, (*now.history, record))
            if self.observe is not None:
                self.observe(record, total + later)
            worked = time.monotonic() - saved_at
            if not self.checkpoints or record.step + 1 == total or worked < LEAST_SECONDS:
                return
            cost = cost or self._first_cost(self.checkpoints, table)
            if worked >= WORK_PER_CHECKPOINT * cost:
                cost = self._save(stage, now, table)
                saves, saved_at = saves + 1, time.monotonic()
                if self.pool.grow():
                    self.say(f"{self.pool.size} workers now")
                    raise _Regrouped

        def attempt() -> Snapshot[Parameters]:
            nonlocal now
            self.pool.grow()
            now = Snapshot(None, now.history)
            now = start() if callable(start) else start
            table.clear()
            if saved := self.checkpoints and self.checkpoints.load(stage, table):
                parameters = from_arrays(type(now.parameters), saved.parameters)
                now = Snapshot(parameters, saved.history, saved.stop)
                del saved, parameters
                if now.stop is None:
                    self.say(f"going on from step {len(now.history)}")
            if now.stop is not None:
                return now
            outcome = iterate(
                advance, schedule, max_plain=max_plain, tol=tol, observe=observe, done=now.history
            )
            ended = Snapshot(now.parameters, outcome.history, outcome.stop)
            self._save(stage, ended)
            return ended

        while True:
            with suppress(_Regrouped):
                return retry(attempt, lambda: len(now.history) + saves)

    def map(
        self,
        function: Callable[[Rows, int, int], Value],
        rows: Rows,
        ranges: Sequence[slice],
        reserve: int = 0,
    ) -> Iterator[Value]:
        """`function(rows, start, stop)` for each range, on whichever worker is free, and in order.

        It reads its range in pieces, and needs `reserve` bytes for its model and its result.
        Nothing is cached, and the driver holds one result at a time.
        """

        def attempt(done: int) -> Iterator[Value]:
            nonlocal rows
            left = ((span.start, span.stop) for span in ranges[done:])
            try:
                with self.pool.share(function) as shared:
                    calls = ((shared, rows.portable(*span), span, reserve) for span in left)
                    yield from self.pool.stream("apply", calls)
            except Unreachable as error:
                rows = rows.shipped()
                raise WorkerLost(str(error)) from None

        return resumed(attempt, len(ranges))

    def each(self, actions: Sequence[Callable[[], Value]], reserve: int) -> Iterator[Value]:
        """As `map`, for actions that read no rows. Each is sent only to the worker that runs it."""

        def attempt(done: int) -> Iterator[Value]:
            return self.pool.stream("perform", ((action, reserve) for action in actions[done:]))

        return resumed(attempt, len(actions))

    def _save(
        self, stage: str, snapshot: Snapshot[Any], table: ShardedTable | None = None
    ) -> float:
        """The seconds that it took."""
        began = time.perf_counter()
        if self.checkpoints:
            with self.timing("checkpoints"):
                self.checkpoints.save(stage, snapshot, table)
        return time.perf_counter() - began

    def _first_cost(self, checkpoints: Checkpoints, table: ShardedTable) -> float:
        """A few round trips to the storage, and the rows' state."""
        rate = DISK_RATE if checkpoints.location.is_local else STORE_RATE
        return 3 * self._latency + table.n * table.state / table.writers(checkpoints.marker) / rate


def _scan(rows: Rows, start: int, stop: int) -> tuple[np.ndarray, Faults]:
    return rows.scan(start, stop)


class _Regrouped(Exception):
    """The pool has grown, and the rows' state must come back from the checkpoint just written."""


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
            stack.enter_context(connect(resources))
            from re_dist.engine.ray.pool import RayPool

            pool = stack.enter_context(closing(actors := RayPool(resources, say)))
            actors.start()
            if checkpoints is None:
                checkpoints = Checkpoints(Location.parse(stack.enter_context(scratch_folder())), {})
            # The driver computes while the workers wait, so it may use as many cores as they do.
            threads = min(available_cores(), pool.size * pool.threads)
        else:
            threads = resources.threads or available_cores()
            asked = resources.memory_bytes
            memory = min(asked, machine_memory()) if asked else usable_memory()
            pool = LocalPool(memory, threads, Disk(resources.disk_bytes))
        stack.enter_context(cores(threads))
        stack.enter_context(limit_cores(threads))
        yield Job(pool, checkpoints, observe, say, {"start-up": time.perf_counter() - began})
