"""The one trainer: plan, survey, then start, solve and score each run."""

import warnings
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from re_dist.core.loop import Record, Stop
from re_dist.engine.checkpoints import Snapshot
from re_dist.engine.job import Job
from re_dist.engine.table import ShardedTable
from re_dist.io.rows import Rows
from re_dist.quantisers.protocol import Plan, Quantiser, Run, Setup
from re_dist.quantisers.score import Score, measure
from re_dist.quantisers.screening import screen
from re_dist.vectors.survey import Survey, look


@dataclass(frozen=True)
class Trained:
    """`plan` is what the preset came to. `score` is exact, on `score.rows` of the rows."""

    model: Any
    plan: dict[str, Any]
    rows: int
    history: tuple[Record, ...]
    stop: Stop | None
    score: Score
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
    score_all: bool = True,
    names_odd: bool = True,
    warning: type[Warning] = UserWarning,
) -> Trained:
    """The best of the quantiser's runs. `stage` names their checkpoints.

    `fast` scores a sample of the rows; without `score_all`, so do the other presets.
    """
    quantiser.check(rows.n, rows.d)
    stage, seed, best = stage or quantiser.COMMAND, quantiser.seed, None
    rows = quantiser.on_metric(job.sample(rows, quantiser.sample, seed), quantiser.metric)
    fitted = quantiser.to_fit(rows)
    plan = quantiser.plan(fitted.n, rows.d)
    require_memory(job, fitted, quantiser)
    sampled = quantiser.preset == "fast" or not score_all
    with ExitStack() as tables:

        def load(some: Rows) -> ShardedTable:
            return tables.enter_context(_load(job, some, quantiser, plan))

        scored = load(rows)
        table = scored if fitted is rows else load(fitted)
        with job.timing("reading"):
            screened = screen(job, stage, table, quantiser.screening, seed)
            survey, odd = screened.survey, screened.odd
            if screened.rows is not table.rows:
                table = load(screened.rows)
                survey = job.once(f"{stage}-bulk", lambda: look(table, seed), Survey)
            if odd and names_odd:
                named = odd if fitted is rows else scored.total(screened.bulk)
                replace(screened, odd=named).warn(rows, quantiser.odd_fate())
        setup = Setup(job, stage, table, survey, plan, screened.bulk, odd)
        lowest: Any = None
        for run in job.timed("start", quantiser.runs(setup)):
            with job.timing("steps"):
                ended = _solve(setup, run, quantiser)
            model, ended = run.problem.model(ended.parameters), replace(ended, parameters=None)
            score = measure(job, scored, model, seed, sampled=sampled, keep_codes=keep_codes)
            # Odd rows would drown the difference between two runs.
            error = ended.history[-1].error if odd and ended.history else score.error
            if best is None or error < lowest:
                chosen, setup.best, lowest = run.chosen | asdict(setup.plan), model, error
                best = Trained(model, chosen, rows.n, ended.history, ended.stop, score)
        assert best is not None
        with job.timing("exact error"):
            best = replace(best, described=quantiser.describe(scored, best.model))
    for doubt in quantiser.doubts(best.model):
        warnings.warn(doubt, warning, stacklevel=2)
    return best


def require_memory(job: Job, rows: Rows, quantiser: Quantiser[Any]) -> None:
    """Refuse at once a training on these rows that would run out of memory later."""
    plan = quantiser.plan(rows.n, rows.d)
    tables, row = quantiser.memory(plan, rows, job.pool.threads)
    state = row * min(1, plan.early_rows / rows.n)
    job.require(f"training {quantiser.COMMAND}", rows, tables, int(state), driver=tables)


def _solve(setup: Setup[Plan], run: Run, quantiser: Quantiser[Any]) -> Snapshot[Any]:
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
