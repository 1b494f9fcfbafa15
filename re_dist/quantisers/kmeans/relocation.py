"""When centroids leave their places: to make a move, or because their cluster is empty."""

import math
from dataclasses import dataclass, replace

import numpy as np

from re_dist.core.schedule import Step
from re_dist.quantisers.kmeans import balance, candidates, moves
from re_dist.quantisers.kmeans.neighbours import neighbours
from re_dist.quantisers.kmeans.parameters import Constraint, Cuts, Parameters
from re_dist.quantisers.kmeans.plan import KMeansPlan
from re_dist.quantisers.kmeans.statistics import Measured
from re_dist.vectors.refill import refills

SPLIT_ROUNDS = 3
"""Sweeps of 2-means within each cluster before a move. Each adds a second sum to its sweep."""
ACCEPTANCE_RATIOS = (1.6, 0.85)
"""A move must cost less than its gain times this, which falls from the first move to the last.

Both figures ignore how the neighbours will adjust, so early moves that seem to lose often win.
"""
CLUSTERS_A_MOVE = 5
"""At most one centroid in so many moves at once. More would spoil each other's estimates."""
WATCHED_VALUES, WATCHED_SHARE = 1 << 22, 1 / 4
"""Clusters are all watched for a split if that takes so few values, and else this share, the worst.

Each takes the memory of three centroids. Fewer would miss moves that pay.
"""


def watched_count(k: int, d: int) -> int:
    return min(k, max(WATCHED_VALUES // d, math.ceil(WATCHED_SHARE * k)))


@dataclass(frozen=True)
class Relocation:
    plan: KMeansPlan
    constraint: Constraint
    seed: int

    def apply(self, new: Parameters, old: Parameters, step: Step, seen: Measured) -> Parameters:
        """`new` after the moves that are due, and with cuts if a move is near."""
        t, period, mass = new.t, self.plan.period, seen.mass
        due, watched = t % period == 0, old.cuts.watched
        sums = new.centroids[:0] if seen.half_sums is None else seen.half_sums
        halves = moves.halve(mass, seen.half_mass, sums, old.cuts.slots(len(mass)))
        claims = balance.claims(seen, seen.errors) if self.plan.balances else seen.errors
        if due and len(sums) and len(mass) > 1:
            taken, split, left_to = self._moves(new, seen, halves.gains)
            new = self._relocate(new, taken, split, *halves.offsets(split), left_to)
            halves, watched = halves.without(np.concatenate([taken, split])), None
            claims = claims.copy()
            claims[taken] = claims[split] = claims[split] / 2
        elif (due or not step.alpha) and not (mass > 0).all():
            found = refills(old.centroids, new.centroids, mass, seen.errors, self._rng(t))
            taken, split, offsets = found
            # The centroid that is split keeps the side that it came from, and so its first rows.
            back = np.einsum("ij,ij->i", offsets, old.centroids[split] - new.centroids[split])
            offsets[back > 0] *= -1
            new = self._relocate(new, taken, split, -offsets, offsets, taken)
        if (t // period + 1) * period > min(self.plan.last_move, t + SPLIT_ROUNDS):
            return new
        if watched is None:
            count = watched_count(*new.centroids.shape)
            watched = np.sort(np.argsort(-claims, kind="stable")[:count])
        return replace(new, cuts=Cuts(watched, *halves.boundaries(watched, self._rng(t))))

    def _moves(
        self, new: Parameters, seen: Measured, gains: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The centroids to take, the clusters to split, and who gets each taken one's rows."""
        k, known = len(new.centroids), new.candidates.neighbours
        ordered = candidates.are_pruned(self.plan, k) and known.size
        close = (known if ordered else neighbours(new.centroids, min(k, 3)))[:, 1:3]
        most = 1 + k // CLUSTERS_A_MOVE
        costs = moves.removal_costs(new.centroids, seen.mass, seen.utility, close[:, 0])
        if self.plan.balances:
            taken, split = balance.choose(seen, costs, gains, min(most, k // 2))
        else:
            ratio = float(np.interp(new.t, (0, self.plan.last_move), ACCEPTANCE_RATIOS))
            taken, split = moves.choose(costs, gains, close, ratio, most)
        return taken, split, close[taken, 0]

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
        centroids, averages = new.centroids, new.history.averages  # both were made for this step
        centroids[taken] = self.constraint(centroids[split] + far, like=centroids)
        centroids[split] = self.constraint(centroids[split] + near, like=centroids)
        if (penalties := new.balance.penalties) is not None:
            penalties[taken] = penalties[split] = 0
        averages[taken], averages[split] = centroids[taken], centroids[split]
        successors = np.arange(len(centroids), dtype=np.int32)
        successors[taken] = left_to
        return replace(new, successors=successors)

    def _rng(self, t: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, t])
