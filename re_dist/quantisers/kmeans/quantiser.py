"""k-means as a quantiser: its settings, its limits and its runs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from re_dist.common.bfloat16 import widened
from re_dist.common.checks import require_whole
from re_dist.engine.sizing import STATE_BYTES
from re_dist.errors import Arg, BadSetting
from re_dist.io.inputs import open_rows
from re_dist.io.rows import Rows
from re_dist.io.views import UnitRows
from re_dist.quantisers.kmeans import outliers
from re_dist.quantisers.kmeans.memory import model_memory
from re_dist.quantisers.kmeans.model import Clusters, ClustersInCells
from re_dist.quantisers.kmeans.outliers import OutlierCentroids
from re_dist.quantisers.kmeans.parameters import Parameters
from re_dist.quantisers.kmeans.plan import (
    EVEN,
    MAX_PLUS_PLUS,
    KMeansPlan,
    for_small_table,
    further_tries,
    plan_for,
    refining,
)
from re_dist.quantisers.kmeans.start import first_centroids
from re_dist.quantisers.kmeans.step import KMeansProblem
from re_dist.quantisers.protocol import Memory, Quantiser, Setup, TrainingRun
from re_dist.vectors.cells import LEAST_IN_CELLS
from re_dist.vectors.refill import distinct
from re_dist.vectors.simd.lanes import padded
from re_dist.vectors.statistics import SAMPLE_ROWS

MAX_CLUSTERS = 1 << 20


@dataclass(frozen=True, kw_only=True)
class KMeansQuantiser(Quantiser[KMeansPlan]):
    COMMAND = "kmeans"
    MODEL = Clusters
    STARTS = ("auto", "random", "k-means++", "kmeans++")
    FITS_OUTLIERS = True

    k: int
    n_init: int = 1
    balance: bool = False

    def __post_init__(self) -> None:
        require_whole("k", self.k, 1, MAX_CLUSTERS)
        require_whole("n_init", self.n_init, 1, 10_000)
        object.__setattr__(self, "balance", bool(self.balance))
        if self.balance and (self.pure or self.n_init > 1):
            raise BadSetting(
                Arg("balance")
                + " does not minimise squared error, so it takes neither "
                + Arg("pure")
                + " nor "
                + Arg("n_init")
            )
        super().__post_init__()

    def check(self, n: int, d: int) -> None:
        k, used = self.k, self.rows_used(n)
        if k > used:
            where = "the sample has" if used < n else "the input has"
            raise BadSetting(
                Arg("k", k) + f" is more than the rows: {where} {used:,} (n_samples={used})",
                "lower " + Arg("k"),
            )
        if not isinstance(self.init, str):
            if self.init.shape != (k, d):
                raise BadSetting(
                    Arg("init") + f" has shape {self.init.shape}, and must have {(k, d)}"
                )
        elif "++" in self.init and k > MAX_PLUS_PLUS:
            raise BadSetting(
                f"k-means++ takes k up to {MAX_PLUS_PLUS:,}", "leave " + Arg("init") + " at auto"
            )

    def plan(self, n: int, d: int) -> KMeansPlan:
        plan = self._scheduled(n, d)
        if not self._may_skip_schedule:
            return plan
        if not isinstance(self.init, str):
            return refining(plan, self.max_iter)
        return for_small_table(plan, self, self.k, n, d) if self.init == "auto" else plan

    @property
    def _may_skip_schedule(self) -> bool:
        """A given start is only refined, and a small table searched, unless a setting says more."""
        return not (self.steps is not None or self.mu0 or self.pure or self.balance)

    def _scheduled(self, n: int, d: int) -> KMeansPlan:
        init = self.init if isinstance(self.init, str) else "given"
        return plan_for(self, self.k, init, self.balance, n, d)

    def memory(self, plan: KMeansPlan, rows: Rows, threads: int) -> Memory:
        residual = plan.stores_residuals * padded(rows.d) * max(4, rows.dtype.itemsize)
        tables = model_memory(self.k, rows.d, threads) * (3 if rows.dtype.itemsize == 8 else 2) // 2
        return Memory(tables, STATE_BYTES + residual)

    def runs(self, setup: Setup[KMeansPlan]) -> Iterator[TrainingRun]:
        far = None
        if setup.outliers and isinstance(self.init, str):
            far = outliers.chosen(setup, self.k)
        elif setup.outliers:
            far = outliers.given(setup, np.asarray(self.init))
        for number in range(self.n_init if isinstance(self.init, str) else 1):
            yield self._run(setup, number, far)
        if self._may_try_again and setup.best.unevenness > EVEN:
            plans = further_tries(setup.plan, self, self.k, setup.table.n, setup.table.d)
            for number, plan in enumerate(plans, self.n_init):
                setup.plan = plan
                yield self._run(setup, number, far)

    @property
    def _may_try_again(self) -> bool:
        chosen = self.pure or self.steps == 0 or self.balance or not isinstance(self.init, str)
        return not chosen and self.init == "auto" and self.k > 1

    @staticmethod
    def on_metric(rows: Rows, metric: str) -> Rows:
        """Spherical k-means clusters directions. By inner product, a longer row counts for more."""
        return rows if metric == "l2" else UnitRows(rows, weighs=metric == "ip")

    def to_fit(self, rows: Rows) -> Rows:
        """A tiny input as its sorted distinct rows, so that a weight of 2 equals a repeated row."""
        if rows.n >= SAMPLE_ROWS or self.balance:
            return rows
        values, places = np.unique(widened(rows.read(0, rows.n)), axis=0, return_inverse=True)
        weights = np.bincount(places.reshape(-1), rows.weights(0, rows.n))
        kept = weights > 0
        return open_rows(values[kept], weights=weights[kept]) if kept.sum() >= self.k else rows

    def warnings_for(self, model: Clusters) -> list[str]:
        found = len(distinct(model.centroids))
        few = f"only {found:,} of the {self.k:,} centroids differ: too few distinct rows"
        return [few] if found < self.k else []

    def _run(
        self, setup: Setup[KMeansPlan], number: int, far: OutlierCentroids | None
    ) -> TrainingRun:
        seed = int(np.random.default_rng([self.seed, 2, number]).integers(2**63))
        problem = KMeansProblem(setup.plan, setup.stats, setup.table.n, seed, far)
        taken = far.places if far else np.empty(0, np.intp)

        def start() -> Parameters:
            if not isinstance(self.init, str):
                return problem.start(
                    setup.stats.normalisation.apply(np.delete(self.init, taken, axis=0))
                )
            rng = np.random.default_rng(seed)
            return problem.start(first_centroids(setup, self.k - len(taken), rng))

        # It is made now, handed over once, and made or read again only after a lost worker.
        once = partial(setup.job.once, f"{setup.stage}-{number}-start", start, Parameters)
        made = [once()]
        scheduled = setup.plan == self._scheduled(setup.table.n, setup.table.d)
        name = f"-{number}" if scheduled else f"-plain-{number}"
        return TrainingRun(name, problem, lambda: made.pop() if made else once())


class ListsQuantiser(KMeansQuantiser):
    """For an index, which shows no labels. With very many lists, exact ones would take longest."""

    def as_measured(self, model: Clusters) -> Clusters:
        return model if self.k < LEAST_IN_CELLS else ClustersInCells(model.centroids)
