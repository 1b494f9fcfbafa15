"""The driver's half of k-means: average, move, and renew the candidate lists."""

import math
from dataclasses import dataclass

import numpy as np

from re_dist.core.loop import Fit
from re_dist.core.schedule import Step
from re_dist.core.sharded import Parameters
from re_dist.quantisers.kmeans import candidates, moves, screen
from re_dist.quantisers.kmeans.kernels import ERROR, HALF_MASS, MASS, UTILITY
from re_dist.quantisers.kmeans.neighbours import neighbours
from re_dist.quantisers.kmeans.sweep import Statistics, Sweep
from re_dist.vectors.history import DEPTH, next_average, next_blend
from re_dist.vectors.refill import refills
from re_dist.vectors.sums import Units, units_for
from re_dist.vectors.survey import Survey

FIRST_WIDTH, CAUTIOUS_WIDTH = 64, 256
USUAL_PERIOD = 3
"""A longer period delays the first audit, so lists start at the cautious width. That happens with
few rows a centroid, where a row pulls its centroid so close that an early miss is seldom undone."""
SPLIT_ROUNDS = 3
"""Sweeps of 2-means within each cluster before a move."""
AUDIT_EVERY = 4
"""Of the renewals of the lists, one in so many also checks their length."""
AUDIT_PUSH = 0.5
"""Probe rows are judged under this expansion. Unpushed, settled rows would pass any list."""
BOLDNESS = (1.6, 0.85)
"""A move must cost less than its gain times this, which falls from the first move to the last.

Both figures ignore how the neighbours will adjust, so early moves that seem to lose often win.
"""


@dataclass(frozen=True)
class KMeansProblem:
    """Centroids are in the survey's frame.

    `misses` is the share of a full search's gain that candidate lists may lose; None has FAISS
    search all centroids. Lists are renewed, and centroids moved, every `period` steps; the moves
    end with step `last_move`. The run has `sweeps` at most.
    """

    survey: Survey
    seed: int
    misses: float | None
    period: int = 1
    last_move: int = 0
    stores_residuals: bool = False
    spherical: bool = False
    sweeps: float = math.inf

    def start(self, centroids: np.ndarray) -> Parameters:
        centroids = self._constrain(centroids)
        parameters = {
            "t": np.array(0),
            "centroids": centroids,
            "averages": centroids,
            "blend": np.zeros(DEPTH),
            "reach": np.abs(centroids).max(),
            "lists": self._fixed_lists(len(centroids)),
        }
        if self._audits(len(centroids)):
            width = FIRST_WIDTH if self.period <= USUAL_PERIOD else CAUTIOUS_WIDTH
            parameters["lists"] = candidates.lists_of(centroids, width)
        if parameters["lists"].size:
            parameters["entries"] = candidates.entry_points(centroids, parameters["lists"])
        return parameters

    def sweep(self, parameters: Parameters, step: Step) -> Sweep:
        blend, averages = self._remember(parameters, step)
        k, d = parameters["centroids"].shape
        rough = step.alpha > 0 or "entries" in parameters  # plain steps must be able to settle
        return Sweep(
            self.survey.frame,
            step,
            self._units(parameters, step),
            parameters["centroids"],
            averages if step.alpha and not self.stores_residuals else None,
            blend,
            self.stores_residuals,
            self.survey.heaviest,
            self.survey.numbers,
            candidates=parameters["lists"] if parameters["lists"].size else None,
            entries=parameters.get("entries"),
            heirs=parameters.get("heirs"),
            directions=parameters.get("directions"),
            cuts=parameters.get("cuts"),
            screened=rough and self._audits(k) and d in screen.DIMENSIONS,
        )

    def update(
        self, parameters: Parameters, step: Step, sums: Statistics
    ) -> tuple[Parameters, Fit]:
        old, t = parameters["centroids"], int(parameters["t"]) + 1
        units, (k, d) = self._units(parameters, step), old.shape
        tallies = units.tallied(sums.tallies)
        mass, error = tallies[:, MASS], tallies[:, ERROR].sum() / tallies[:, MASS].sum()
        filled = mass > 0
        means = sums.sums[:, :d] / (np.where(filled, mass, 1) * units.vector)[:, None]
        means[~filled] = old[~filled]
        blend, averages = self._remember(parameters, step)
        new = {
            "t": np.array(t),
            "centroids": self._constrain(means),
            "averages": averages,
            "blend": blend,
            "lists": parameters["lists"],
        }

        due = t % self.period == 0
        halves = None
        if "directions" in parameters:
            halves = moves.halve(mass, tallies[:, HALF_MASS], sums.halves[:, :d] / units.vector)
        if due and halves is not None:
            halves = self._move(new, tallies, halves, t)
        elif (due or not step.alpha) and not filled.all():
            self._refill(new, old, tallies, t)
        next_move = (t // self.period + 1) * self.period
        if next_move <= min(self.last_move, t + SPLIT_ROUNDS):
            halves = halves or moves.halve(mass, 0 * mass, 0 * means)
            directions, new["cuts"] = halves.boundaries(self._rng(t))
            new["directions"] = directions.astype(old.dtype)

        renews = self._audits(k) and t < self.sweeps
        if renews and t % (AUDIT_EVERY * self.period) == self.period:
            new["lists"] = self._audit(new, sums.probe_labels)
        elif renews and new["lists"].size and (due or t == 1 or "heirs" in new):
            new["lists"] = candidates.lists_of(new["centroids"], new["lists"].shape[1])
        new["reach"] = np.maximum(parameters["reach"], np.abs(new["centroids"]).max())
        settled = False if "heirs" in new else True if sums.changed[0] == 0 else None
        return new, Fit(error / self.survey.frame.scale**2, settled, self.survey.n)

    def _move(
        self, new: Parameters, tallies: np.ndarray, halves: moves.Halves, t: int
    ) -> moves.Halves:
        centroids, mass = new["centroids"], tallies[:, MASS]
        k = len(centroids)
        ordered = self._audits(k) and new["lists"].size
        close = (new["lists"] if ordered else neighbours(centroids, min(k, 3)))[:, 1:3]
        costs = moves.removal_costs(centroids, mass, tallies[:, UTILITY], close[:, 0])
        boldness = float(np.interp(t, (0, self.last_move), BOLDNESS))
        taken, split = moves.choose(costs, halves.gains, close, boldness, 1 + k // 5)
        self._relocate(new, taken, split, halves.near[split], halves.far[split], close[taken, 0])
        gains = halves.gains.copy()
        gains[taken] = gains[split] = 0
        kept = (gains > 0)[:, None]
        return moves.Halves(halves.near * kept, halves.far * kept, gains)

    def _refill(self, new: Parameters, old: np.ndarray, tallies: np.ndarray, t: int) -> None:
        centroids, mass = new["centroids"], tallies[:, MASS]
        taken, split, offsets = refills(old, centroids, mass, tallies[:, ERROR], self._rng(t))
        self._relocate(new, taken, split, -offsets, offsets, taken)

    def _relocate(
        self,
        new: Parameters,
        taken: np.ndarray,
        split: np.ndarray,
        near: np.ndarray,
        far: np.ndarray,
        heirs: np.ndarray,
    ) -> None:
        if len(taken):
            centroids, averages = new["centroids"], new["averages"].copy()
            centroids[taken] = self._constrain(centroids[split] + far)
            centroids[split] = self._constrain(centroids[split] + near)
            averages[taken], averages[split] = centroids[taken], centroids[split]
            new["averages"], new["heirs"] = averages, np.arange(len(centroids), dtype=np.int32)
            new["heirs"][taken] = heirs

    def _audit(self, new: Parameters, labels: np.ndarray) -> np.ndarray:
        assert self.misses is not None
        labels = new["heirs"][labels] if "heirs" in new else labels
        centroids, probe = new["centroids"], self.survey.probe
        points = probe + AUDIT_PUSH * (probe - centroids[labels])
        width = new["lists"].shape[1]
        return candidates.audited_lists(centroids, points, labels, width, self.misses)

    def _audits(self, k: int) -> bool:
        return bool(self.misses) and k > candidates.COMPLETE

    def _fixed_lists(self, k: int) -> np.ndarray:
        complete = self.misses is not None and k <= candidates.COMPLETE
        return candidates.complete_lists(k) if complete else candidates.FULL_SEARCH

    def _remember(self, parameters: Parameters, step: Step) -> tuple[np.ndarray, np.ndarray]:
        blend = next_blend(parameters["blend"], step)
        return blend, next_average(parameters["averages"], parameters["centroids"], blend, step)

    def _units(self, parameters: Parameters, step: Step) -> Units:
        gap = 1 + float(parameters["reach"])
        largest = gap * (1 + step.alpha)
        return units_for(self.survey.n, largest, 4 * self.survey.probe.shape[1] * largest**2)

    def _constrain(self, centroids: np.ndarray) -> np.ndarray:
        frame = self.survey.frame
        if not self.spherical:
            return centroids.astype(frame.dtype)
        return frame.enter(unit_rows(frame.leave(centroids)))

    def _rng(self, t: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, t])


def unit_rows(points: np.ndarray) -> np.ndarray:
    """Points scaled to length 1. One at the origin goes to the first axis."""
    points = points.copy()
    points[~points.any(axis=1), 0] = 1
    return points / np.linalg.norm(points, axis=1, keepdims=True)
