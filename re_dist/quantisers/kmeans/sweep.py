"""What a worker's rows add to one k-means step."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from re_dist.common.threads import fold, spans, thread_count
from re_dist.core.schedule import Step
from re_dist.core.sharded import BLOCK, Chunk, PiecewiseTask
from re_dist.quantisers.kmeans import kernels, local
from re_dist.quantisers.kmeans.candidates import audits
from re_dist.quantisers.kmeans.kernels import Batch, Held, Tables, Totals
from re_dist.quantisers.kmeans.parameters import Parameters
from re_dist.quantisers.kmeans.plan import KMeansPlan
from re_dist.quantisers.kmeans.statistics import Accumulator, Statistics, piece_ranges
from re_dist.vectors.expansion import DEPTH
from re_dist.vectors.normalisation import Normalisation
from re_dist.vectors.search import Centroids, nearest
from re_dist.vectors.simd.bytes import DIMENSIONS
from re_dist.vectors.simd.lanes import LANES, aligned, padded
from re_dist.vectors.statistics import DataStatistics, within
from re_dist.vectors.sums import Units
from re_dist.vectors.tables import for_kernel

BATCH_ROWS = 64
"""Rows that go through the kernels together. More share a list's set-up, and leave the cache."""
SPANS_PER_THREAD = 24
"""More even out the threads' loads, and cost more hand-overs."""
SPAN_WORK = 1 << 23
"""Multiply-adds worth handing to a thread; less would cost more in hand-over than it saves."""


@dataclass(frozen=True)
class Sweep(PiecewiseTask):
    """Expand, assign and accumulate: by `local.py` if it `is_local`, and else by `kernels.py`."""

    normalisation: Normalisation
    now: Parameters
    step: Step
    units: Units
    stores_residuals: bool
    is_local: bool
    by_faiss: bool  # whether a full search takes no shortcut
    heaviest: float
    sample: np.ndarray
    ranges: list[slice]

    @classmethod
    def of(
        cls, plan: KMeansPlan, stats: DataStatistics, now: Parameters, step: Step, units: Units
    ) -> Self:
        (k, d), stores = now.centroids.shape, plan.stores_residuals
        fine = stores or (stats.normalisation.dtype == np.float64 and not step.alpha and now.t > 0)
        is_local = audits(plan, k) and d in DIMENSIONS and now.lists.size > 0 and not fine
        if stores or not step.alpha:
            now = replace(now, averages=now.centroids)  # unused, so they need not travel
        normalisation, heaviest, ranges = (
            stats.normalisation,
            stats.heaviest,
            piece_ranges(now.centroids),
        )
        return cls(
            normalisation,
            now,
            step,
            units,
            stores,
            is_local,
            plan.misses is None,
            heaviest,
            stats.numbers,
            ranges,
        )

    @property
    def pieces(self) -> int:
        return len(self.ranges)

    def over(self, chunks: Iterable[Chunk]) -> Iterator[Statistics]:
        model, sums = self._tables(), Accumulator(self.now, thread_count(), len(self.sample))
        for chunk in chunks:
            self._add(chunk, model, sums)
            del chunk  # before the next is read
        return sums.pieces(self.ranges, self.units, self.is_local)

    def _add(self, chunk: Chunk, model: Tables, sums: Accumulator) -> None:
        now, held = self.now, self._held(chunk)
        if now.successors is not None:
            kernels.relabel(held.labels, now.successors)
        if not now.lists.size:
            self._search_all(held, model, sums)
        else:
            if now.entries is not None:  # from centroid 0, rows reach their own in two hops
                held.labels[:, 0] = 0
                self._search_candidates(held, model, sums, now.entries, anchors_only=True)
                self._search_candidates(held, model, sums, now.lists, anchors_only=True)
            self._search_candidates(held, model, sums, now.lists, anchors_only=False)
        here = within(self.sample, chunk)
        sums.sample_labels[here] = held.labels[self.sample[here] - chunk.start, 0]

    @cached_property
    def _full_search(self) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        centroids, penalties = self.now.centroids, self.now.penalties
        if self.by_faiss:
            return partial(nearest, centroids=centroids, penalties=penalties)
        return Centroids(centroids, penalties)

    def _search_all(self, held: Held, model: Tables, sums: Accumulator) -> None:
        n, d = len(held.labels), self.now.centroids.shape[1]

        def add(scratch: tuple[Batch, Totals], span: slice) -> None:
            batch, totals = scratch
            numbers = np.arange(span.start, span.stop, dtype=np.int32)
            kernels.expand(held, numbers, numbers[:0], model, batch)
            found = self._full_search(batch.expanded[: len(numbers), :d])
            batch.labels[: len(numbers)], batch.margins[: len(numbers)] = found
            kernels.accumulate(held, numbers, numbers[:0], model, batch, self.units, totals)

        free = list(sums.by_thread)
        fold(spans(n, BLOCK), lambda: (self._batch(min(n, BLOCK), 0), free.pop()), add)

    def _search_candidates(
        self,
        held: Held,
        model: Tables,
        sums: Accumulator,
        candidates: np.ndarray,
        anchors_only: bool,
    ) -> None:
        (k, d), n, width = self.now.centroids.shape, len(held.labels), candidates.shape[1]
        order, ends = np.empty(n, np.int32), np.zeros(k + 1, np.int64)
        kernels.sort_by_label(held.labels, ends, order)
        lists, free = np.ascontiguousarray(candidates, np.int32), list(sums.by_thread)

        def start() -> tuple[Any, Totals]:
            if self.is_local:
                return local.new_scratch(d, width, self.normalisation.dtype), free.pop()
            return self._batch(BATCH_ROWS, width), free.pop()

        def add(scratch: tuple[Any, Totals], span: slice) -> None:
            rest = model, lists, scratch[0], self.units, scratch[1], anchors_only
            if self.is_local:
                anchor = np.searchsorted(ends, span.start, "right")
                local.sweep_locally(held, order, ends, span.start, span.stop, anchor, *rest)
            else:
                kernels.sweep_candidates(held, order[span], *rest)

        size = max(
            SPAN_WORK // (padded(d) * (width + 32)),
            n // (SPANS_PER_THREAD * thread_count()),
            BATCH_ROWS,
        )
        fold(spans(n, size), start, add)

    def _held(self, chunk: Chunk) -> Held:
        width, dtype = padded(self.now.centroids.shape[1]), self.normalisation.dtype
        return Held(
            self.normalisation.stored(chunk.rows),
            chunk.state("labels", (DEPTH,), np.int32),
            chunk.state("r", (width,), dtype) if self.stores_residuals else np.empty((0, 0), dtype),
            np.empty(0) if chunk.weights is None else chunk.weights / self.heaviest,
        )

    def _tables(self) -> Tables:
        now, dtype = self.now, self.normalisation.dtype
        centroids = for_kernel(now.centroids, dtype)
        return Tables(
            centroids,
            centroids if now.averages is now.centroids else for_kernel(now.averages, dtype),
            now.slots(),
            centroids[:0] if now.directions is None else for_kernel(now.directions, dtype),
            np.empty(0, dtype) if now.cuts is None else now.cuts.astype(dtype),
            (self.step.alpha * now.blend).astype(dtype),
            np.zeros(len(centroids), "f") if now.penalties is None else now.penalties.astype("f"),
            now.softness,
            self.step.alpha,
            self.step.p,
        )

    def _batch(self, size: int, candidates: int) -> Batch:
        width = padded(self.now.centroids.shape[1])
        rows, expanded = aligned((2, size, width), self.normalisation.dtype)
        local, tile = aligned((2, LANES, width), np.float32)
        return Batch(
            rows,
            expanded,
            np.zeros(size + LANES, np.int32),
            np.zeros(size + LANES, np.float32),
            local,
            tile.reshape(width, LANES),
            aligned((candidates, width), np.float32),
            np.arange(candidates, dtype=np.int32),
            np.zeros(candidates, np.float32),
            np.array([-1]),
        )
