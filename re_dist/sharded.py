"""`re_dist.solve_sharded`: a user's own problem on the engine."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.core.loop import Fit, Record, Stop
from re_dist.core.schedule import Step, algorithm2, require_steps
from re_dist.core.sharded import Chunk, Task
from re_dist.engine.checkpoints import Snapshot
from re_dist.engine.job import open_job
from re_dist.engine.resources import Resources
from re_dist.errors import keywords_of
from re_dist.io.inputs import open_rows

Statistics = Callable[[Arrays, Step, Chunk], Any]
Update = Callable[[Arrays, Step, Any], tuple[Mapping[str, Any], float]]


@dataclass(frozen=True)
class ShardedResult:
    """What `solve_sharded` returns.

    Attributes:
        parameters: The dict of arrays that the last `update` returned.
        history: A `Record` for each step, whose `error` is the one that `update` returned.
        stop: Why the run ended: `"converged"`, `"step limit"` or `"diverged"`.
    """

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
    """Solve a least-squares problem of your own on rows that Ray workers hold.

    Each step of the paper's Algorithm 2 calls `statistics` on every chunk of rows, adds up the
    results, and gives the sum to `update`. A lost worker is replaced, and the run goes on from its
    last checkpoint. Float sums depend on where the shards are cut, so sum integers if you need the
    same bytes on any cluster.

    Args:
        X: The (n, d) rows, in any form that `KMeans` takes.
        start: The first parameters, as a dict of arrays.
        statistics: A function `statistics(parameters, step, chunk)` that runs on the workers, with
            a `Step` and a `Chunk`. It returns anything that adds with `+`. It does the expansion
            itself, from `step.alpha` and `step.p`, and keeps the residuals in `chunk.state`.
        update: A function `update(parameters, step, sums)` that runs in this process. It returns
            the new parameters and the error on the true data.
        steps: The number of expanded steps. 0 runs the plain solver.
        mu0: μ at the first step, above 0 and at most 1. A lower value pushes harder.
        max_iter: The most plain steps to take after the expanded ones.
        tol: The plain steps end when the error changes by no more than this share.
        workers: As in `build_index`.
        address: As in `build_index`.
        threads: As in `build_index`.
        worker_memory: As in `build_index`.

    Returns:
        The last parameters, the history and the reason for stopping.

    Raises:
        InputError: If a setting or a row cannot be used.
        JobError: If the cluster fails beyond recovery.
    """
    require_steps("max_iter", max_iter)
    with keywords_of(solve_sharded):
        schedule, rows = algorithm2(steps, mu0), open_rows(X)
    problem, first = _Problem(statistics, update), Snapshot(_arrays(start))
    resources = Resources(workers, address, threads, worker_memory)
    with keywords_of(solve_sharded), open_job(resources) as job, job.load(rows) as table:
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
