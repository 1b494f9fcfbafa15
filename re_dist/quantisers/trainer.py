"""The one trainer: plan, take data statistics, then start, solve and score each run."""

import math
import warnings
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

from re_dist.core.loop import Record, Stop
from re_dist.engine.checkpoints import Snapshot
from re_dist.engine.job import Job
from re_dist.engine.table import ShardedTable
from re_dist.io.rows import Rows
from re_dist.io.subset import weighted_sample
from re_dist.quantisers.protocol import Plan, Quantiser, Setup, TrainingRun
from re_dist.quantisers.score import Measure, Score
from re_dist.vectors.outliers import InlierRows, Outliers
from re_dist.vectors.statistics import DataStatistics, data_statistics

SPOILT = 1.1
"""Codes leave outliers out only where fitting them raises the other rows' error so many times."""


@dataclass(frozen=True)
class Trained:
    """`plan` is what the preset came to. `score` is exact, on the rows that were used.

    `unevenness` is the greater of that of the rows' errors, and of their distances from the centre.
    """

    model: Any
    plan: dict[str, Any]
    rows: int
    history: tuple[Record, ...]
    stop: Stop | None
    score: Score
    unevenness: float
    described: dict[str, Any] = field(default_factory=dict)

    def report(self) -> dict[str, Any]:
        return {
            "plan": self.plan,
            "rows_used": self.rows,
            "error": self.score.mean,
            "error_rows": self.score.rows,
            **self.described,
            "stop": self.stop,
            "history": [asdict(record) for record in self.history],
        }


def train(
    job: Job,
    rows: Rows,
    quantiser: Quantiser[Any],
    stage: str | None = None,
    *,
    keep_codes: bool = False,
    names_outliers: bool = True,
    warning: type[Warning] = UserWarning,
) -> Trained:
    """The best of the quantiser's runs. `stage` names their checkpoints.

    If there are outliers, it is trained both with them and without, and the errors decide.
    """
    quantiser.check(rows.n, rows.d)
    stage, seed = stage or quantiser.COMMAND, quantiser.seed
    sample = weighted_sample(rows, quantiser.sample, seed) or job.sample(
        rows, quantiser.sample, seed
    )
    rows = quantiser.on_metric(sample, quantiser.metric)
    fitted = quantiser.to_fit(rows)
    plan = quantiser.plan(fitted.n, rows.d)
    require_memory(job, fitted, quantiser)
    with ExitStack() as tables:

        def load(some: Rows) -> ShardedTable:
            return tables.enter_context(_load(job, some, quantiser, plan))

        def setup(stage: str, table: ShardedTable) -> Setup[Plan]:
            with job.timing("reading"):
                stats = job.once(
                    f"{stage}-survey", lambda: data_statistics(table, seed), DataStatistics
                )
            return Setup(job, stage, table, stats, plan)

        scored = load(rows)
        whole = setup(stage, scored if fitted is rows else load(fitted))
        best = _best_run(whole, quantiser, scored, keep_codes)
        if whole.stats.radius < math.inf:
            find, near = partial(Outliers.among, whole.stats), InlierRows(fitted, whole.stats)
            if names_outliers and (named := scored.total(find)).count:
                named.warn(rows)
            apart = replace(setup(f"{stage}-inliers", load(near)), outliers=whole.table.total(find))
            other = _best_run(apart, quantiser, scored, keep_codes)
            if quantiser.FITS_OUTLIERS:
                better = other.score.error < best.score.error
            else:
                plain, own = (apart.table.total(Measure(x.model)).mean for x in (best, other))
                better = plain > SPOILT * own
            best = other if better else best
        with job.timing("exact error"):
            best = replace(best, described=quantiser.describe(scored, best.model))
    for warned in quantiser.warnings_for(best.model):
        warnings.warn(warned, warning, stacklevel=2)
    return best


def _best_run(
    setup: Setup[Plan], quantiser: Quantiser[Any], scored: ShardedTable, keep_codes: bool
) -> Trained:
    job = setup.job
    for run in job.timed("start", quantiser.runs(setup)):
        with job.timing("steps"):
            ended = _solve(setup, run, quantiser)
        model, ended = run.problem.model(ended.parameters), replace(ended, parameters=None)
        with job.timing("exact error"):
            score = scored.total(Measure(quantiser.as_measured(model), keep_codes))
        if setup.best is None or score.error < setup.best.score.error:
            plan, uneven = asdict(setup.plan), max(score.unevenness, setup.stats.unevenness)
            setup.best = Trained(
                model, run.chosen | plan, scored.n, ended.history, ended.stop, score, uneven
            )
    return setup.best


def require_memory(job: Job, rows: Rows, quantiser: Quantiser[Any]) -> None:
    """Refuse at once a training on these rows that would run out of memory later."""
    plan = quantiser.plan(rows.n, rows.d)
    tables, row = quantiser.memory(plan, rows, job.pool.threads)
    state = row * min(1, plan.early_rows / rows.n)
    job.require(f"training {quantiser.COMMAND}", rows, tables, int(state), driver=tables)


def _solve(setup: Setup[Plan], run: TrainingRun, quantiser: Quantiser[Any]) -> Snapshot[Any]:
    job, table, plan, stage = setup.job, setup.table, setup.plan, setup.stage + run.name
    schedule = plan.schedule
    now: Any = (lambda: Snapshot(run.start())) if callable(run.start) else Snapshot(run.start)
    if plan.early_rows < table.n:
        early, problem = job.sample(table.rows, plan.early_rows, quantiser.seed + 1), run.early
        with _load(job, early, quantiser, plan) as few:
            now = job.solve(
                f"{stage}-early", few, problem or run.problem, now, schedule, later=plan.max_iter
            )
        now = replace(now, stop=None)
    return job.solve(
        stage, table, run.problem, now, schedule, max_plain=plan.max_iter, tol=plan.tol
    )


def _load(job: Job, rows: Rows, quantiser: Quantiser[Any], plan: Plan) -> ShardedTable:
    """Only rows that the schedule sees have state."""
    memory = quantiser.memory(plan, rows, job.pool.threads)
    return job.load(rows, memory.tables, memory.row if rows.n <= plan.early_rows else 0)
