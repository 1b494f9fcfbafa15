"""k-means as a quantiser: its settings, its limits and its runs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from re_dist.core.checks import require_whole
from re_dist.engine.sizing import STATE_BYTES, model_memory
from re_dist.errors import InputError
from re_dist.io.inputs import open_rows
from re_dist.io.rows import Rows
from re_dist.io.views import UnitRows
from re_dist.quantisers.kmeans.model import Clusters
from re_dist.quantisers.kmeans.parameters import Parameters
from re_dist.quantisers.kmeans.plan import KMeansPlan, plan_for
from re_dist.quantisers.kmeans.start import first_centroids
from re_dist.quantisers.kmeans.step import KMeansProblem
from re_dist.quantisers.protocol import Memory, Quantiser, Run, Setup
from re_dist.vectors.refill import distinct
from re_dist.vectors.simd.lanes import padded
from re_dist.vectors.survey import PROBE_ROWS

MAX_CLUSTERS = 1 << 20
MAX_PLUS_PLUS = 16_384


@dataclass(frozen=True, kw_only=True)
class KMeansQuantiser(Quantiser[KMeansPlan]):
    COMMAND = "kmeans"
    MODEL = Clusters
    STARTS = ("auto", "random", "k-means++", "kmeans++")

    k: int
    n_init: int = 1

    def __post_init__(self) -> None:
        require_whole("k, the number of clusters,", self.k, 1, MAX_CLUSTERS)
        require_whole("n_init", self.n_init, 1, 10_000)
        super().__post_init__()

    def check(self, n: int, d: int) -> None:
        k, used = self.k, self.rows_used(n)
        if k > used:
            where = "the sample has" if used < n else "the input has"
            raise InputError(
                f"k = {k:,} is more than the rows: {where} {used:,} (n_samples={used}); lower k"
            )
        if not isinstance(self.init, str):
            if self.init.shape != (k, d):
                raise InputError(f"init has shape {self.init.shape}, and must have {(k, d)}")
        elif "++" in self.init and k > MAX_PLUS_PLUS:
            raise InputError(f"k-means++ takes k up to {MAX_PLUS_PLUS:,}; leave init at auto")

    def plan(self, n: int, d: int) -> KMeansPlan:
        return plan_for(self, self.k, self.init if isinstance(self.init, str) else "given", n, d)

    def memory(self, plan: KMeansPlan, rows: Rows, threads: int) -> Memory:
        residual = plan.stores_residuals * padded(rows.d) * max(4, rows.dtype.itemsize)
        return Memory(model_memory(self.k, rows.d, threads), STATE_BYTES + residual)

    def runs(self, setup: Setup[KMeansPlan]) -> Iterator[Run]:
        for number in range(self.n_init if isinstance(self.init, str) else 1):
            yield self._run(setup, number)

    @staticmethod
    def on_metric(rows: Rows, metric: str) -> Rows:
        """Spherical k-means clusters directions. By inner product, a longer row counts for more."""
        return rows if metric == "l2" else UnitRows(rows, weighs=metric == "ip")

    def to_fit(self, rows: Rows) -> Rows:
        """A tiny input as its sorted distinct rows, so that a weight of 2 equals a repeated row."""
        if rows.n >= PROBE_ROWS:
            return rows
        values, places = np.unique(rows.read(0, rows.n), axis=0, return_inverse=True)
        weights = np.bincount(places.reshape(-1), rows.weights(0, rows.n))
        kept = weights > 0
        return open_rows(values[kept], weights=weights[kept]) if kept.sum() >= self.k else rows

    def doubts(self, model: Clusters) -> list[str]:
        found = len(distinct(model.centroids))
        few = f"only {found:,} of the {self.k:,} centroids differ: too few distinct rows"
        return [few] if found < self.k else []

    def _run(self, setup: Setup[KMeansPlan], number: int) -> Run:
        seed = int(np.random.default_rng([self.seed, 2, number]).integers(2**63))
        problem = KMeansProblem(setup.plan, setup.survey, setup.table.n, seed)

        def start() -> Parameters:
            if not isinstance(self.init, str):
                return problem.start(setup.survey.frame.enter(self.init))
            return problem.start(first_centroids(setup, self.k, np.random.default_rng(seed)))

        first = setup.job.once(f"{setup.stage}-{number}-start", start, Parameters)
        return Run(f"-{number}", problem, first)
