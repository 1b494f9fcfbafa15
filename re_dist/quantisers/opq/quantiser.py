"""Training PQ and OPQ: choose a start, expand on a bounded sample, and finish on every row."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from re_dist.core.schedule import algorithm2
from re_dist.core.sharded import Parameters, Table
from re_dist.engine.checkpoints import Snapshot
from re_dist.engine.job import Job
from re_dist.engine.table import ShardedTable
from re_dist.errors import InputError
from re_dist.io.rows import Rows
from re_dist.io.subset import sample_of
from re_dist.io.views import UnitRows
from re_dist.quantisers.opq.model import ProductQuantiser
from re_dist.quantisers.opq.start import Start, choose_start, rotation_in_doubt
from re_dist.quantisers.opq.step import MOST_CELLS, OPQProblem
from re_dist.quantisers.settings import MAX_ROTATED_DIMENSION, OPQSettings
from re_dist.quantisers.trainer import Trained, measure
from re_dist.vectors import rotations as starts
from re_dist.vectors.frame import Frame
from re_dist.vectors.history import DEPTH, LEAST_REMEMBERED_MU
from re_dist.vectors.simd.lanes import padded
from re_dist.vectors.survey import Survey, draw, gather, look

POOL_ROWS = 16_384


@dataclass(frozen=True)
class Preset:
    """A run takes as many steps, within `steps`, as `work` multiply-adds pay for."""

    steps: tuple[int, int]
    work: float
    plain: int
    early_rows: int


PRESETS = {
    "fast": Preset(steps=(8, 20), work=3e10, plain=1, early_rows=1 << 15),
    "balanced": Preset(steps=(32, 100), work=5e10, plain=3, early_rows=1 << 18),
    "best": Preset(steps=(150, 500), work=5e11, plain=6, early_rows=1 << 20),
}


@dataclass(frozen=True)
class Plan:
    """The schedule's steps see `early_rows` rows, and the plain ones all."""

    dims: int
    steps: int
    mu0: float
    max_iter: int
    tol: float
    early_rows: int
    stores_residuals: bool


def plan_for(settings: OPQSettings, n: int, d: int) -> Plan:
    preset, dims = PRESETS[settings.preset], settings.dims or padded(d, settings.m)
    # Long rows get a larger sample, since their rotation has more to learn.
    early_rows = min(n, max(preset.early_rows, 128 * min(dims, 1024)))
    step_work = early_rows * dims * (2 * dims + 2**settings.bits) + 20 * dims**3
    affordable = int(np.clip(preset.work / step_work, *preset.steps))
    steps = affordable if settings.steps is None else settings.steps
    mu0 = settings.mu0 or 0.5
    textbook = settings.pure or steps == 0
    max_iter = preset.steps[0] if steps == 0 else preset.plain
    max_iter = max_iter if settings.max_iter is None else settings.max_iter
    return Plan(
        dims=dims,
        steps=steps,
        mu0=mu0,
        max_iter=max_iter,
        tol=1e-6 if settings.tol is None else settings.tol,
        early_rows=n if textbook or max_iter == 0 else early_rows,
        stores_residuals=settings.pure or (steps > 0 and mu0 < LEAST_REMEMBERED_MU),
    )


def on_metric(rows: Rows, metric: str) -> Rows:
    """The rows to quantise. A small error keeps inner products too, so those need no change."""
    return UnitRows(rows) if metric == "cosine" else rows


def check_opq(settings: OPQSettings, n: int, d: int) -> None:
    size, used, dims = 2**settings.bits, min(n, settings.sample or n), plan_for(settings, n, d).dims
    if used < size:
        raise InputError(
            f"{size} codewords need as many rows, and there are {used}; add rows or lower bits"
        )
    if settings.m > max(d, settings.dims or 0):
        raise InputError(f"m = {settings.m} is more than the {d} dimensions; lower m")
    if d > MAX_ROTATED_DIMENSION:
        raise InputError(f"OPQ takes up to {MAX_ROTATED_DIMENSION:,} dimensions, not {d:,}")
    if not isinstance(settings.init, str):
        given = settings.init
        if given.shape != (d, dims):
            raise InputError(f"init has shape {given.shape}, and must have {(d, dims)}")
        if not np.allclose(given, starts.nearest_rotation(given), atol=1e-3):
            raise InputError("init is not a rotation: its rows must be orthonormal")


def train_opq(
    job: Job, rows: Rows, settings: OPQSettings, stage: str = "opq", *, score_all: bool = True
) -> Trained[ProductQuantiser]:
    """`stage` names the checkpoints.

    `fast` scores a sample of the rows; without `score_all`, so do the other presets.
    """
    check_opq(settings, rows.n, rows.d)
    rows = on_metric(sample_of(rows, settings.sample, settings.seed), settings.metric)
    plan = plan_for(settings, rows.n, rows.d)
    sampled = settings.preset == "fast" or not score_all
    with _load(job, rows, settings, plan) as table:
        with job.timing("reading"):
            seen = job.once(f"{stage}-survey", lambda: look(table, settings.seed))
            frame = Survey.of(rows.n, seen).frame
        with job.timing("start"):
            pool = job.once(f"{stage}-pool", lambda: _pool(table, frame, settings.seed))["rows"]
            start = choose_start(pool, settings, plan.dims)
        trained = _fit(job, stage, table, frame, start, settings, plan, sampled)
        with job.timing("start"):
            doubtful = rotation_in_doubt(pool, start, trained.model.rotation, settings)
        if not doubtful:
            return trained
        # On data that suits its own axes, turning them can lose. Only plain PQ can tell.
        job.say("the rotation gains little, so plain PQ is tried too")
        settings = replace(settings, rotate=False)
        start = choose_start(pool, settings, plan.dims)
        plain = _fit(job, f"{stage}-plain", table, frame, start, settings, plan, sampled)
        return min(trained, plain, key=lambda result: result.score.error)


def _load(job: Job, rows: Rows, settings: OPQSettings, plan: Plan) -> ShardedTable:
    cells = min(settings.m * 2**settings.bits * plan.dims, MOST_CELLS)
    # Each thread has its own sums, and the worker holds three more on their way out.
    reserve = 8 * (cells + plan.dims**2) * (job.pool.threads + 3) + 32 * plan.dims**2
    state = DEPTH * settings.m + plan.stores_residuals * 4 * plan.dims
    return job.load(rows, reserve, state if rows.n == plan.early_rows else 0)


def _pool(table: Table, frame: Frame, seed: int) -> Parameters:
    rng = np.random.default_rng([seed, 2])
    rows = gather(table, draw(rng, table.n, POOL_ROWS))[0]
    return {"rows": frame.enter(rng.permutation(rows)).astype(np.float32, copy=False)}


def _fit(
    job: Job,
    stage: str,
    table: ShardedTable,
    frame: Frame,
    start: Start,
    settings: OPQSettings,
    plan: Plan,
    sampled: bool,
) -> Trained[ProductQuantiser]:
    problem = OPQProblem(
        frame,
        plan.early_rows,
        start.basis,
        settings.seed,
        rotates=settings.rotate,
        remembers=plan.steps > 0,
        stores_residuals=plan.stores_residuals,
        exact_search=settings.search == "exact",
    )
    now = Snapshot(problem.start(start.rotation, start.codebooks))
    schedule = algorithm2(plan.steps, plan.mu0)
    with job.timing("steps"):
        if plan.early_rows < table.n:
            early = sample_of(table.rows, plan.early_rows, settings.seed + 1)
            with _load(job, early, settings, plan) as few:
                now = job.solve(f"{stage}-early", few, problem, now, schedule, later=plan.max_iter)
            now = replace(now, stop=None)
            problem = replace(problem, n=table.n, remembers=False, stores_residuals=False)
        now = job.solve(stage, table, problem, now, schedule, max_plain=plan.max_iter, tol=plan.tol)
    model = problem.model(now.parameters)
    score = measure(job, table, model, settings.seed, sampled=sampled)
    chosen = {"init": start.name, "rotate": settings.rotate, **asdict(plan)}
    return Trained(model, chosen, table.n, now.history, now.stop, score)
