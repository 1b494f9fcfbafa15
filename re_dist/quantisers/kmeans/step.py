"""One step of k-means: the workers expand and assign, and the driver averages."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from re_dist.core.loop import Fit
from re_dist.core.schedule import Step
from re_dist.quantisers.kmeans import balance, candidates
from re_dist.quantisers.kmeans.model import Clusters
from re_dist.quantisers.kmeans.outposts import Outposts
from re_dist.quantisers.kmeans.parameters import Constraint, Parameters
from re_dist.quantisers.kmeans.plan import KMeansPlan
from re_dist.quantisers.kmeans.relocation import Relocation
from re_dist.quantisers.kmeans.statistics import Statistics, measured
from re_dist.quantisers.kmeans.sweep import Sweep
from re_dist.vectors.expansion import DEPTH, next_average, next_blend
from re_dist.vectors.statistics import DataStatistics
from re_dist.vectors.sums import units_for
from re_dist.vectors.tables import by_slab, largest


@dataclass(frozen=True)
class KMeansProblem:
    plan: KMeansPlan
    stats: DataStatistics
    n: int
    seed: int
    outposts: Outposts | None = None

    def prepare(self, now: Parameters, step: Step) -> Parameters:
        """r ← p·(x − c) + (1 − p)·r, for all rows at once."""
        blend = next_blend(now.blend, step)
        averages = next_average(now.averages, now.centroids, blend, step)
        return replace(now, blend=blend, averages=averages)

    def sweep(self, now: Parameters, step: Step) -> Sweep:
        """ŷ ← x + α·r; each ŷ goes to its nearest centroid; ŷ is summed by centroid."""
        reach = (1 + now.reach) * (1 + step.alpha)
        units = units_for(self.n, reach, 4 * now.centroids.shape[1] * reach**2)
        return Sweep.of(self.plan, self.stats, now, step, units)

    def update(self, now: Parameters, step: Step, sums: list[Statistics]) -> tuple[Parameters, Fit]:
        """Each centroid goes to the mean of its ŷ. Then a few move, and the lists are renewed."""
        seen = measured(sums, now)
        sums.clear()  # they are as large as the centroids
        seen = seen._replace(means=self._constraint(seen.means))
        new = Parameters(now.t + 1, seen.means, now.averages, now.blend, now.reach, now.lists)

        if self.plan.balances:
            soft = balance.softness(self.stats.sample, new.centroids, seen.sample_labels)
            penalties = balance.penalties(now.penalties, seen.sizes, soft)
            new = replace(new, softness=soft, penalties=penalties)
        new = Relocation(self.plan, self._constraint, self.seed).apply(new, now, step, seen)
        lists = candidates.renewed(self.plan, new, self.stats.sample, seen.sample_labels)
        new = replace(new, lists=lists, reach=max(now.reach, largest(new.centroids)))

        error = seen.errors.sum() / seen.weights.sum() / self.stats.scale**2
        settled = False if new.successors is not None else True if not seen.changed else None
        return new, Fit(error, settled, self.n)

    def start(self, centroids: np.ndarray) -> Parameters:
        centroids = self._constraint(centroids)
        reach, lists = largest(centroids), candidates.first(self.plan, centroids)
        entries = candidates.entry_points(centroids, lists) if lists.size else None
        return Parameters(0, centroids, centroids, np.zeros(DEPTH), reach, lists, entries)

    def model(self, ended: Parameters) -> Clusters:
        normalisation = self.stats.normalisation
        centroids = by_slab(
            lambda some: normalisation.undo(some).astype(normalisation.dtype), ended.centroids
        )
        return Clusters(self.outposts.among(centroids) if self.outposts else centroids)

    @cached_property
    def _constraint(self) -> Constraint:
        evened = self.plan.balances and balance.have_one_length(self.stats)
        return Constraint(
            self.stats.normalisation, self.plan.spherical or evened, self.plan.spherical
        )
