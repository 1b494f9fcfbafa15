"""When centroids leave their places: to make a move, or because their cluster is empty."""

from dataclasses import dataclass, replace

import numpy as np

from re_dist.core.schedule import Step
from re_dist.quantisers.kmeans import balance, candidates, moves
from re_dist.quantisers.kmeans.neighbours import neighbours
from re_dist.quantisers.kmeans.parameters import Constraint, Parameters
from re_dist.quantisers.kmeans.plan import KMeansPlan
from re_dist.quantisers.kmeans.sweep import Measured
from re_dist.vectors.refill import refills

SPLIT_ROUNDS = 3
"""Sweeps of 2-means within each cluster before a move. Each adds a second sum to its sweep."""
BOLDNESS = (1.6, 0.85)
"""A move must cost less than its gain times this, which falls from the first move to the last.

Both figures ignore how the neighbours will adjust, so early moves that seem to lose often win.
"""
CLUSTERS_A_MOVE = 5
"""At most one centroid in so many moves at once. More would spoil each other's estimates."""


@dataclass(frozen=True)
class Relocation:
    plan: KMeansPlan
    constraint: Constraint
    seed: int

    def apply(self, new: Parameters, old: Parameters, step: Step, seen: Measured) -> Parameters:
        """`new` after the moves that are due, and with cuts if a move is near."""
        t, period, mass = new.t, self.plan.period, seen.mass
        due, halves = t % period == 0, None
        if seen.half_sums is not None:
            halves = moves.halve(mass, seen.half_mass, seen.half_sums)
        if due and halves is not None and len(mass) > 1:
            new, halves = self._move(new, seen, halves)
        elif (due or not step.alpha) and not (mass > 0).all():
            found = refills(old.centroids, new.centroids, mass, seen.errors, self._rng(t))
            taken, split, offsets = found
            new = self._relocate(new, taken, split, -offsets, offsets, taken)
        if (t // period + 1) * period > min(self.plan.last_move, t + SPLIT_ROUNDS):
            return new
        halves = halves or moves.halve(mass, 0 * mass, 0 * seen.means)
        directions, cuts = halves.boundaries(self._rng(t))
        return replace(new, directions=directions.astype(new.centroids.dtype), cuts=cuts)

    def _move(
        self, new: Parameters, seen: Measured, halves: moves.Halves
    ) -> tuple[Parameters, moves.Halves]:
        k = len(new.centroids)
        ordered = candidates.audits(self.plan, k) and new.lists.size
        close = (new.lists if ordered else neighbours(new.centroids, min(k, 3)))[:, 1:3]
        most = 1 + k // CLUSTERS_A_MOVE
        if self.plan.balances:
            taken, split = balance.choose(seen.sizes, seen.errors, halves.gains, min(most, k // 2))
        else:
            costs = moves.removal_costs(new.centroids, seen.mass, seen.utility, close[:, 0])
            boldness = float(np.interp(new.t, (0, self.plan.last_move), BOLDNESS))
            taken, split = moves.choose(costs, halves.gains, close, boldness, most)
        near, far = halves.near[split], halves.far[split]
        new = self._relocate(new, taken, split, near, far, close[taken, 0])
        return new, halves.without(np.concatenate([taken, split]))

    def _relocate(
        self,
        new: Parameters,
        taken: np.ndarray,
        split: np.ndarray,
        near: np.ndarray,
        far: np.ndarray,
        left_to: np.ndarray,
    ) -> Parameters:
        """The `taken` centroids join the `split` ones, and their rows are `left_to` others."""
        if not len(taken):
            return new
        centroids, averages = new.centroids, new.averages.copy()
        centroids[taken] = self.constraint(centroids[split] + far, like=centroids)
        centroids[split] = self.constraint(centroids[split] + near, like=centroids)
        if new.penalties is not None:
            new.penalties[taken] = new.penalties[split] = 0
        averages[taken], averages[split] = centroids[taken], centroids[split]
        successors = np.arange(len(centroids), dtype=np.int32)
        successors[taken] = left_to
        return replace(new, averages=averages, successors=successors)

    def _rng(self, t: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, t])
