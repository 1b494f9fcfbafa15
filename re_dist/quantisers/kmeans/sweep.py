"""What a chunk of rows adds to one k-means step."""

import functools
import operator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from re_dist.core.schedule import Step
from re_dist.core.sharded import BLOCK, Chunk
from re_dist.core.threads import fold, spans, thread_count
from re_dist.quantisers.kmeans import kernels, screen
from re_dist.quantisers.kmeans.candidates import audits
from re_dist.quantisers.kmeans.kernels import Batch, Held, Tables, Totals
from re_dist.quantisers.kmeans.parameters import Parameters
from re_dist.quantisers.kmeans.plan import KMeansPlan
from re_dist.vectors.expansion import DEPTH
from re_dist.vectors.frame import Frame, aligned, frozen, pad_columns
from re_dist.vectors.search import nearest
from re_dist.vectors.simd.lanes import LANES, padded
from re_dist.vectors.sums import Summable, Units
from re_dist.vectors.survey import Survey, within

BATCH_ROWS = 64
"""Rows that go through the kernels together. More share a list's set-up, and leave the cache."""
SPANS_PER_THREAD = 24
"""More even out the threads' loads, and cost more hand-overs."""
SPAN_WORK = 1 << 23
"""Multiply-adds worth handing to a thread; less would cost more in hand-over than it saves."""


class Measured(NamedTuple):
    """What a sweep saw of each cluster, in floats. An empty one's mean is its old centroid."""

    means: np.ndarray
    mass: np.ndarray
    errors: np.ndarray
    utility: np.ndarray  # what its rows would lose at their second centroids
    half_mass: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray
    half_sums: np.ndarray | None


@dataclass(frozen=True)
class Statistics(Summable):
    """`Totals` over all threads, and the new label of each probe row."""

    sums: np.ndarray
    halves: np.ndarray
    tallies: np.ndarray
    changed: np.ndarray
    probe_labels: np.ndarray

    def measured(self, old: np.ndarray, units: Units) -> Measured:
        d, tallies = old.shape[1], units.tallied(self.tallies).T
        mass = tallies[kernels.MASS]
        means = self.sums[:, :d] / (np.where(mass > 0, mass, 1) * units.vector)[:, None]
        means[mass <= 0] = old[mass <= 0]
        half_sums = self.halves[:, :d] / units.vector if len(self.halves) else None
        return Measured._make([means, *tallies, half_sums])


@dataclass(frozen=True)
class Sweep:
    """Expand, assign and accumulate. If `screened`, candidates are compared in bytes."""

    frame: Frame
    now: Parameters
    step: Step
    units: Units
    stores_residuals: bool
    screened: bool
    heaviest: float
    probe: np.ndarray

    @classmethod
    def of(
        cls, plan: KMeansPlan, survey: Survey, now: Parameters, step: Step, units: Units
    ) -> Self:
        (k, d), stores = now.centroids.shape, plan.stores_residuals
        rough = step.alpha > 0 or now.entries is not None  # plain steps must be able to settle
        screened = rough and audits(plan, k) and d in screen.DIMENSIONS
        if stores or not step.alpha:
            now = replace(now, averages=now.centroids)  # unused, so they need not travel
        return cls(
            survey.frame, now, step, units, stores, screened, survey.heaviest, survey.numbers
        )

    def __call__(self, chunk: Chunk) -> Statistics:
        now, held, model = self.now, self._held(chunk), self._tables()
        if now.successors is not None:
            kernels.relabel(held.labels, frozen(now.successors))
        if not now.lists.size:
            parts = self._search_all(held, model)
        else:
            if now.entries is not None:  # all rows hold 0, and reach a centroid in two hops
                self._search_candidates(held, model, now.entries, anchors_only=True)
                self._search_candidates(held, model, now.lists, anchors_only=True)
            parts = self._search_candidates(held, model, now.lists, anchors_only=False)
        probe_labels = np.zeros(len(self.probe), np.int32)
        here = within(self.probe, chunk)
        probe_labels[here] = held.labels[self.probe[here] - chunk.start, 0]
        totals = (functools.reduce(operator.iadd, arrays) for arrays in zip(*parts, strict=True))
        return Statistics(*totals, probe_labels)  # type: ignore[call-arg]

    def _search_all(self, held: Held, model: Tables) -> list[Totals]:
        n, d = len(held.labels), self.now.centroids.shape[1]

        def add(scratch: tuple[Batch, Totals], span: slice) -> None:
            batch, totals = scratch
            numbers = np.arange(span.start, span.stop, dtype=np.int32)
            kernels.expand(held, numbers, numbers[:0], model, batch)
            found = nearest(
                batch.expanded[: len(numbers), :d], self.now.centroids, self.now.penalties
            )
            batch.labels[: len(numbers)], batch.margins[: len(numbers)] = found
            kernels.accumulate(held, numbers, numbers[:0], model, batch, self.units, totals)

        parts = fold(spans(n, BLOCK), lambda: self._scratch(min(n, BLOCK), 0), add)
        return [totals for _, totals in parts]

    def _search_candidates(
        self, held: Held, model: Tables, candidates: np.ndarray, anchors_only: bool
    ) -> list[Totals]:
        (k, d), n, width = self.now.centroids.shape, len(held.labels), candidates.shape[1]
        order = np.empty(n, np.int32)
        kernels.sort_by_label(held.labels, np.zeros(k + 1, np.int64), order)
        lists = frozen(candidates.astype(np.int32, copy=False))

        def add(scratch: tuple[Batch, Totals], span: slice) -> None:
            batch, totals = scratch
            kernels.sweep_candidates(
                held, order[span], model, lists, batch, self.units, totals, anchors_only
            )

        size = max(
            SPAN_WORK // (padded(d) * (width + 32)),
            n // (SPANS_PER_THREAD * thread_count()),
            BATCH_ROWS,
        )
        parts = fold(spans(n, size), lambda: self._scratch(BATCH_ROWS, width), add)
        return [totals for _, totals in parts]

    def _held(self, chunk: Chunk) -> Held:
        width, dtype = padded(self.now.centroids.shape[1]), self.frame.dtype
        return Held(
            self.frame.stored(chunk.rows),
            chunk.state("labels", (DEPTH,), np.int32),
            chunk.state("r", (width,), dtype) if self.stores_residuals else np.empty((0, 0), dtype),
            np.empty(0) if chunk.weights is None else chunk.weights / self.heaviest,
        )

    def _tables(self) -> Tables:
        now, dtype = self.now, self.frame.dtype
        centroids = pad_columns(now.centroids, dtype)
        return Tables(
            centroids,
            np.negative(centroids, dtype=np.float32),
            centroids if now.averages is now.centroids else pad_columns(now.averages, dtype),
            centroids[:0] if now.directions is None else pad_columns(now.directions, dtype),
            np.empty(0, dtype) if now.cuts is None else now.cuts.astype(dtype),
            (self.step.alpha * now.blend).astype(dtype),
            np.zeros(len(centroids), "f") if now.penalties is None else now.penalties.astype("f"),
            now.softness,
            self.step.alpha,
            self.step.p,
        )

    def _scratch(self, size: int, candidates: int) -> tuple[Batch, Totals]:
        (k, d), width = self.now.centroids.shape, padded(self.now.centroids.shape[1])
        rows, expanded = aligned((2, size, width), self.frame.dtype)
        local, tile = aligned((2, LANES, width), np.float32)
        batch = Batch(
            rows,
            expanded,
            np.zeros(size + LANES, np.int32),
            np.zeros(size + LANES, np.float32),
            local,
            tile.reshape(width, LANES),
            np.zeros(candidates, np.float32),
            np.array([-1]),
            screen.new_screen(d, candidates if self.screened else 0),
        )
        halves = aligned((0 if self.now.directions is None else k, width), np.int64)
        tallies, changed = np.zeros((k, len(kernels.TALLIES), 2), np.int64), np.zeros(1, np.int64)
        return batch, Totals(aligned((k, width), np.int64), halves, tallies, changed)
