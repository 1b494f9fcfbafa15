"""Training k-means: plan, start, solve, and measure."""

import warnings
from dataclasses import asdict, dataclass

import numpy as np

from re_dist.core.schedule import algorithm2
from re_dist.core.sharded import Parameters
from re_dist.engine.checkpoints import Snapshot
from re_dist.engine.job import Job
from re_dist.engine.sizing import STATE_BYTES, model_memory
from re_dist.engine.table import ShardedTable
from re_dist.errors import InputError
from re_dist.io.inputs import open_rows
from re_dist.io.rows import Rows
from re_dist.io.subset import sample_of
from re_dist.io.views import UnitRows
from re_dist.quantisers.kmeans import start as seeding
from re_dist.quantisers.kmeans.model import Clusters
from re_dist.quantisers.kmeans.step import USUAL_PERIOD, KMeansProblem
from re_dist.quantisers.settings import KMeansSettings
from re_dist.quantisers.trainer import Trained, measure
from re_dist.vectors.history import LEAST_REMEMBERED_MU
from re_dist.vectors.refill import distinct
from re_dist.vectors.simd.lanes import padded
from re_dist.vectors.survey import PROBE_ROWS, Survey, look

MAX_PLUS_PLUS = 16_384


@dataclass(frozen=True)
class Preset:
    """A run takes as many steps, within `steps`, as `work` multiply-adds pay for."""

    steps: tuple[int, int]
    work: float
    plain: int
    misses: float


PRESETS = {
    "fast": Preset(steps=(7, 40), work=1e9, plain=1, misses=0.25),
    "balanced": Preset(steps=(18, 240), work=1.5e10, plain=2, misses=0.1),
    "best": Preset(steps=(100, 2000), work=2e11, plain=10, misses=0.05),
}


@dataclass(frozen=True)
class Plan:
    init: str
    steps: int
    mu0: float
    max_iter: int
    tol: float
    misses: float | None
    period: int
    last_move: int
    stores_residuals: bool


def plan_for(settings: KMeansSettings, n: int, d: int) -> Plan:
    preset, k = PRESETS[settings.preset], settings.k
    step_work = n * padded(d) * (min(k, 64) + 48)
    affordable = int(np.clip(preset.work / step_work, *preset.steps))
    steps = affordable if settings.steps is None else settings.steps
    # A short run has no time to recover from a hard push.
    mu0 = settings.mu0 or round(float(np.interp(steps, (30, 120), (0.5, 0.3))), 3)
    textbook = settings.pure or steps == 0
    max_iter = 300 if textbook else max(preset.plain, (affordable - preset.steps[0]) // 2)
    init = settings.init if isinstance(settings.init, str) else "given"
    if init == "auto":
        init = "k-means++ on a pool" if _pool(k) * k * (d + 16) <= preset.work / 50 else "random"
    return Plan(
        init=init.replace("kmeans", "k-means"),
        steps=steps,
        mu0=mu0,
        max_iter=max_iter if settings.max_iter is None else settings.max_iter,
        tol=(0.0 if textbook else 1e-6) if settings.tol is None else settings.tol,
        misses=None if settings.search == "exact" else 0.0 if textbook else preset.misses,
        period=max(USUAL_PERIOD, min(k * k // (16 * n), steps // 2)),  # a renewal costs k² · d
        last_move=0 if textbook or k == 1 else steps * 3 // 4,
        stores_residuals=steps > 0 and (settings.pure or mu0 < LEAST_REMEMBERED_MU),
    )


def on_metric(rows: Rows, metric: str) -> Rows:
    """The rows that spherical k-means clusters. By inner product, a longer row counts for more."""
    return rows if metric == "l2" else UnitRows(rows, weighs=metric == "ip")


def check_kmeans(settings: KMeansSettings, n: int, d: int) -> None:
    k, used = settings.k, min(n, settings.sample or n)
    if k > used:
        where = "the sample has" if used < n else "the input has"
        raise InputError(
            f"k = {k:,} is more than the rows: {where} {used:,} (n_samples={used}); lower k"
        )
    if not isinstance(settings.init, str):
        if settings.init.shape != (k, d):
            raise InputError(f"init has shape {settings.init.shape}, and must have {(k, d)}")
    elif "++" in settings.init and k > MAX_PLUS_PLUS:
        raise InputError(f"k-means++ takes k up to {MAX_PLUS_PLUS:,}; leave init at auto")


def train_kmeans(
    job: Job,
    rows: Rows,
    settings: KMeansSettings,
    stage: str = "kmeans",
    *,
    keep_labels: bool = False,
    score_all: bool = True,
) -> Trained[Clusters]:
    """The best of `n_init` runs. `stage` names their checkpoints.

    `fast` scores a sample of the rows; without `score_all`, so do the other presets.
    """
    check_kmeans(settings, rows.n, rows.d)
    rows = on_metric(sample_of(rows, settings.sample, settings.seed), settings.metric)
    fitted = _merged(rows, settings.k)
    plan = plan_for(settings, fitted.n, rows.d)
    state = STATE_BYTES + plan.stores_residuals * padded(rows.d) * max(4, rows.dtype.itemsize)
    reserve = model_memory(settings.k, rows.d, job.pool.threads)
    sampled = settings.preset == "fast" or not score_all
    best = None
    with job.load(rows, reserve, state) as table, job.load(fitted, reserve, state) as merged:
        source = table if fitted is rows else merged
        with job.timing("reading"):
            seen = job.once(f"{stage}-survey", lambda: look(source, settings.seed))
            survey = Survey.of(source.n, seen)
        for run in range(settings.n_init if isinstance(settings.init, str) else 1):
            model, ended = _run(job, f"{stage}-{run}", source, survey, settings, plan, run)
            score = measure(
                job, table, model, settings.seed, sampled=sampled, keep_codes=keep_labels
            )
            if best is None or score.error < best.score.error:
                best = Trained(model, asdict(plan), rows.n, ended.history, ended.stop, score)
    assert best is not None
    if (found := len(distinct(best.model.centroids))) < settings.k:
        message = f"only {found:,} of the {settings.k:,} centroids differ: too few distinct rows"
        warnings.warn(message, stacklevel=2)
    return best


def _run(
    job: Job,
    stage: str,
    table: ShardedTable,
    survey: Survey,
    settings: KMeansSettings,
    plan: Plan,
    run: int,
) -> tuple[Clusters, Snapshot]:
    seed = int(np.random.default_rng([settings.seed, 2, run]).integers(2**63))
    schedule = algorithm2(plan.steps, plan.mu0)
    problem = KMeansProblem(
        survey,
        seed,
        plan.misses,
        plan.period,
        plan.last_move,
        plan.stores_residuals,
        spherical=settings.metric != "l2",
        sweeps=len(schedule) + plan.max_iter,
    )

    def start() -> Parameters:
        return problem.start(_start(table, survey, settings, plan, np.random.default_rng(seed)))

    with job.timing("start"):
        first = Snapshot(job.once(f"{stage}-start", start))
    with job.timing("steps"):
        ended = job.solve(
            stage, table, problem, first, schedule, max_plain=plan.max_iter, tol=plan.tol
        )
    centroids = survey.frame.leave(ended.parameters["centroids"])
    return Clusters(centroids.astype(survey.frame.dtype)), ended


def _start(
    table: ShardedTable,
    survey: Survey,
    settings: KMeansSettings,
    plan: Plan,
    rng: np.random.Generator,
) -> np.ndarray:
    k = settings.k
    if not isinstance(settings.init, str):
        return survey.frame.enter(settings.init)
    if plan.init == "random":
        return seeding.random_rows(table, survey, k, rng)
    if plan.init == "k-means++" and table.n > _pool(k):
        return seeding.sharded_plus_plus(table, survey, k, rng)
    return seeding.plus_plus(table, survey, k, _pool(k), rng)


def _pool(k: int) -> int:
    """The most rows that k-means++ holds on the driver."""
    return max(8192, seeding.ROUNDS * k)


def _merged(rows: Rows, k: int) -> Rows:
    """A tiny input as its sorted distinct rows, so that a weight of 2 equals a repeated row."""
    if rows.n >= PROBE_ROWS:
        return rows
    values, places = np.unique(rows.read(0, rows.n), axis=0, return_inverse=True)
    weights = np.bincount(places.reshape(-1), rows.weights(0, rows.n))
    kept = weights > 0
    return open_rows(values[kept], weights=weights[kept]) if kept.sum() >= k else rows
