"""`re_dist.solve_sharded`: a user's own problem on the engine."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from re_dist.core.arrays import Arrays
from re_dist.core.loop import Fit, Record, Stop
from re_dist.core.schedule import Step, algorithm2, require_steps
from re_dist.core.sharded import Chunk, Task
from re_dist.engine.checkpoints import Snapshot
from re_dist.engine.job import open_job
from re_dist.engine.resources import Resources
from re_dist.io.inputs import open_rows

Statistics = Callable[[Arrays, Step, Chunk], Any]
Update = Callable[[Arrays, Step, Any], tuple[Mapping[str, Any], float]]


@dataclass(frozen=True)
class ShardedResult:
    parameters: Arrays
    history: tuple[Record, ...]
    stop: Stop | None


def solve_sharded(
    X: Any,
    start: Mapping[str, Any],
    statistics: Statistics,
    update: Update,
    *,
    steps: int = 30,
    mu0: float = 0.5,
    max_iter: int = 100,
    tol: float = 1e-6,
    workers: int | None = None,
    address: str | None = None,
    threads: int | None = None,
    worker_memory: int | str | None = None,
) -> ShardedResult:
    """Run Algorithm 2 on rows that workers hold, recovering from the loss of any of them.

    `statistics(parameters, step, chunk)` runs on the workers, and its results are joined with `+`.
    `update(parameters, step, sums)` runs here, and returns the new parameters and the error.
    Parameters are a dict of arrays, and `start` holds the first.
    """
    require_steps("max_iter", max_iter)
    schedule, rows = algorithm2(steps, mu0), open_rows(X)
    problem, first = _Problem(statistics, update), Snapshot(_arrays(start))
    resources = Resources(workers, address, threads, worker_memory)
    with open_job(resources) as job, job.load(rows) as table:
        ended = job.solve("own", table, problem, first, schedule, max_plain=max_iter, tol=tol)
    return ShardedResult(ended.parameters, ended.history, ended.stop)


@dataclass(frozen=True)
class _Problem:
    statistics: Statistics
    solver: Update

    def sweep(self, parameters: Arrays, step: Step) -> Task[Any]:
        return functools.partial(self.statistics, parameters, step)

    def update(self, parameters: Arrays, step: Step, sums: Any) -> tuple[Arrays, Fit]:
        new, error = self.solver(parameters, step, sums)
        return _arrays(new), Fit(error)


def _arrays(parameters: Mapping[str, Any]) -> Arrays:
    return {name: np.array(value) for name, value in parameters.items()}
