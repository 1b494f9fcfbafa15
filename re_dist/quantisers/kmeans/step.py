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
from re_dist.quantisers.kmeans.sweep import Statistics, Sweep
from re_dist.vectors.expansion import DEPTH, next_average, next_blend
from re_dist.vectors.sums import Units, units_for
from re_dist.vectors.survey import Survey


@dataclass(frozen=True)
class KMeansProblem:
    plan: KMeansPlan
    survey: Survey
    n: int
    seed: int
    outposts: Outposts | None = None

    def sweep(self, now: Parameters, step: Step) -> Sweep:
        """ŷ ← x + α·r; each ŷ goes to its nearest centroid; ŷ is summed by centroid."""
        return Sweep.of(self.plan, self.survey, _aged(now, step), step, self._units(now, step))

    def update(self, now: Parameters, step: Step, sums: Statistics) -> tuple[Parameters, Fit]:
        """Each centroid goes to the mean of its ŷ. Then a few move, and the lists are renewed."""
        clusters, aged = sums.measured(now.centroids, self._units(now, step)), _aged(now, step)
        centroids = self._constraint(clusters.means)
        new = Parameters(now.t + 1, centroids, aged.averages, aged.blend, now.reach, now.lists)

        if self.plan.balances:
            soft = balance.softness(self.survey.probe, centroids, sums.probe_labels)
            penalties = balance.penalties(now.penalties, clusters.sizes, soft)
            new = replace(new, softness=soft, penalties=penalties)
        new = Relocation(self.plan, self._constraint, self.seed).apply(new, now, step, clusters)
        lists = candidates.renewed(self.plan, new, self.survey.probe, sums.probe_labels)
        new = replace(new, lists=lists, reach=max(now.reach, float(np.abs(new.centroids).max())))

        error = clusters.errors.sum() / clusters.weights.sum() / self.survey.scale**2
        settled = False if new.successors is not None else True if not sums.changed[0] else None
        return new, Fit(error, settled, self.n)

    def start(self, centroids: np.ndarray) -> Parameters:
        centroids = self._constraint(centroids)
        reach, lists = float(np.abs(centroids).max()), candidates.first(self.plan, centroids)
        entries = candidates.entry_points(centroids, lists) if lists.size else None
        return Parameters(0, centroids, centroids, np.zeros(DEPTH), reach, lists, entries)

    def model(self, ended: Parameters) -> Clusters:
        centroids = self.survey.frame.leave(ended.centroids)
        centroids = self.outposts.among(centroids) if self.outposts else centroids
        return Clusters(centroids.astype(self.survey.frame.dtype))

    @cached_property
    def _constraint(self) -> Constraint:
        evened = self.plan.balances and balance.have_one_length(self.survey)
        return Constraint(self.survey.frame, self.plan.spherical or evened, self.plan.spherical)

    def _units(self, now: Parameters, step: Step) -> Units:
        largest = (1 + now.reach) * (1 + step.alpha)
        return units_for(self.n, largest, 4 * now.centroids.shape[1] * largest**2)


def _aged(now: Parameters, step: Step) -> Parameters:
    """r ← p·(x − c) + (1 − p)·r, for all rows at once."""
    blend = next_blend(now.blend, step)
    return replace(
        now, blend=blend, averages=next_average(now.averages, now.centroids, blend, step)
    )
