"""One step of k-means: the workers expand and assign, and the driver averages.

The paper's three updates are `prepare` (r), `sweep` (ŷ and the labels) and `update` (the
centroids). What the sweep does to each row is in `kernels.py`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from re_dist.core.loop import Fit
from re_dist.core.schedule import Step
from re_dist.quantisers.kmeans import balance, candidates
from re_dist.quantisers.kmeans.assigners import assigner_for
from re_dist.quantisers.kmeans.model import Clusters
from re_dist.quantisers.kmeans.outliers import OutlierCentroids
from re_dist.quantisers.kmeans.parameters import Constraint, Parameters
from re_dist.quantisers.kmeans.plan import KMeansPlan
from re_dist.quantisers.kmeans.relocation import Relocation
from re_dist.quantisers.kmeans.statistics import Statistics, measured, piece_ranges
from re_dist.quantisers.kmeans.sweep import Sweep
from re_dist.vectors.expansion import History
from re_dist.vectors.statistics import DataStatistics
from re_dist.vectors.sums import units_for
from re_dist.vectors.tables import by_slab, largest


@dataclass(frozen=True)
class KMeansProblem:
    plan: KMeansPlan
    stats: DataStatistics
    n: int
    seed: int
    outliers: OutlierCentroids | None = None

    def prepare(self, now: Parameters, step: Step) -> Parameters:
        """r ← p·(x − c) + (1 − p)·r, for all rows at once."""
        return replace(now, history=now.history.after(now.centroids, step))

    def sweep(self, now: Parameters, step: Step) -> Sweep:
        """ŷ ← x + α·r; each ŷ goes to its nearest centroid; ŷ is summed by centroid."""
        stats, bound = self.stats, (1 + now.bound) * (1 + step.alpha)
        if self.plan.stores_residuals or not step.alpha:  # the averages need not travel
            now = replace(now, history=History(now.centroids, now.history.blend))
        return Sweep(
            now,
            step,
            assigner_for(self.plan, now, step),
            stats.normalisation,
            units_for(self.n, bound, 4 * now.centroids.shape[1] * bound**2),
            self.plan.stores_residuals,
            stats.heaviest,
            stats.numbers,
            piece_ranges(now.centroids),
        )

    def update(self, now: Parameters, step: Step, sums: list[Statistics]) -> tuple[Parameters, Fit]:
        """Each centroid goes to the mean of its ŷ. Then a few move, and candidates are renewed."""
        seen, sample = measured(sums, now), self.stats.sample
        sums.clear()  # they are as large as the centroids
        seen = seen._replace(means=self._constraint(seen.means))
        new = Parameters(now.t + 1, seen.means, now.history, now.candidates, now.bound)

        if self.plan.balances:
            new = replace(new, balance=balance.renewed(now.balance, seen, sample))
        new = Relocation(self.plan, self._constraint, self.seed).apply(new, now, step, seen)
        renewed = candidates.renewed(self.plan, new, sample, seen.sample_labels)
        new = replace(new, candidates=renewed, bound=max(now.bound, largest(new.centroids)))

        error = seen.errors.sum() / seen.weights.sum() / self.stats.scale**2
        settled = False if new.successors is not None else True if not seen.changed else None
        return new, Fit(error, settled, self.n)

    def start(self, centroids: np.ndarray) -> Parameters:
        centroids = self._constraint(centroids)
        first = candidates.first(self.plan, centroids)
        return Parameters(0, centroids, History.first(centroids), first, largest(centroids))

    def model(self, ended: Parameters) -> Clusters:
        undo, dtype = self.stats.normalisation.undo, self.stats.normalisation.dtype
        centroids = by_slab(lambda some: undo(some).astype(dtype), ended.centroids)
        return Clusters(self.outliers.among(centroids) if self.outliers else centroids)

    @cached_property
    def _constraint(self) -> Constraint:
        unit = self.plan.spherical
        evened = self.plan.balances and balance.have_one_length(self.stats)
        return Constraint(self.stats.normalisation, unit or evened, unit)
