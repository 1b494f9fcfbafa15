"""The ways in which a sweep finds each row's centroid. `assigner_for` chooses one for a step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from re_dist.common.threads import fold, spans, thread_count
from re_dist.core.schedule import Step
from re_dist.core.sharded import BLOCK
from re_dist.quantisers.kmeans import int8_kernels, kernels
from re_dist.quantisers.kmeans.candidates import are_pruned
from re_dist.quantisers.kmeans.kernels import Batch, Data, Queue, Tables, Totals
from re_dist.quantisers.kmeans.parameters import Parameters
from re_dist.quantisers.kmeans.plan import KMeansPlan
from re_dist.vectors.search import Centroids, nearest
from re_dist.vectors.simd.bytes import DIMENSIONS
from re_dist.vectors.simd.lanes import padded

SPANS_PER_THREAD = 24
"""More even out the threads' loads, and cost more hand-overs."""
SPAN_WORK, LEAST_SPAN = 1 << 23, 64
"""Multiply-adds and rows worth handing to a thread; less would cost more than it saves."""


@dataclass(frozen=True)
class Assigner(ABC):
    RELATIVE: ClassVar[bool] = False
    """Whether its sums are of ŷ less the centroid, and not of ŷ."""

    now: Parameters

    @abstractmethod
    def sweep(self, data: Data, tables: Tables, totals: list[Totals]) -> None:
        """Expand, assign and accumulate all the rows. Each thread takes one of the `totals`."""


class FullSearch(Assigner):
    """FAISS compares each ŷ with every centroid. Another search need only override `nearest`."""

    def nearest(self, expanded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (n, d) rows: their (n,) labels, and how much farther their second centroids are."""
        return nearest(expanded, self.now.centroids, self.now.balance.penalties)

    def sweep(self, data: Data, tables: Tables, totals: list[Totals]) -> None:
        n, d, dtype = len(data.labels), len(data.X.centre), tables.centroids.dtype

        def add(own: tuple[kernels.Scratch, Totals], span: slice) -> None:
            scratch, indices = own[0], np.arange(span.start, span.stop, dtype=np.int32)
            batch, size = Batch(indices, indices[:0], 0, indices[:0], True), len(indices)
            kernels.expand(data, batch, tables, scratch)
            found = self.nearest(scratch.expanded[:size, :d])
            scratch.labels[:size], scratch.margins[:size] = found
            kernels.accumulate(data, batch, tables, scratch, own[1])

        size = min(n, BLOCK)
        fold(spans(n, size), lambda: (kernels.new_scratch(d, 0, dtype, size), totals.pop()), add)


class ShortlistSearch(FullSearch):
    """The same labels sooner, since products in int8 rule most centroids out."""

    def nearest(self, expanded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._search(expanded)

    @cached_property
    def _search(self) -> Centroids:
        return Centroids(self.now.centroids, self.now.balance.penalties)


class CandidateSearch(Assigner):
    """Compares each ŷ with the candidates of its last centroid alone, in float32."""

    kernel: ClassVar[Any] = kernels.sweep_in_floats
    new_scratch: ClassVar[Any] = staticmethod(kernels.new_scratch)

    def sweep(self, data: Data, tables: Tables, totals: list[Totals]) -> None:
        neighbours, entries = self.now.candidates.neighbours, self.now.candidates.entries
        if entries is not None:  # from centroid 0, rows with no label come to their own in two hops
            data.labels[:, 0] = 0
            for candidates in entries, neighbours:
                self._pass(data, tables, list(totals), candidates, labels_only=True)
        self._pass(data, tables, totals, neighbours, labels_only=False)

    def _pass(
        self, data: Data, tables: Tables, totals: list[Totals], candidates: Any, labels_only: bool
    ) -> None:
        (k, d), n, width = self.now.centroids.shape, len(data.labels), candidates.shape[1]
        order, ends = np.empty(n, np.int32), np.zeros(k + 1, np.int64)
        kernels.sort_by_label(data.labels, order, ends)
        queue = Queue(order, ends, np.ascontiguousarray(candidates, np.int32), labels_only)
        least = max(SPAN_WORK // (padded(d) * (width + 32)), LEAST_SPAN)
        fold(
            spans(n, max(least, n // (SPANS_PER_THREAD * thread_count()))),
            lambda: (self.new_scratch(d, width, tables.centroids.dtype), totals.pop()),
            lambda own, span: self.kernel(data, queue, span.start, span.stop, tables, *own),
        )


class Int8CandidateSearch(CandidateSearch):
    """The same in int8, which is quicker on long rows and may miss a near tie."""

    RELATIVE = True
    kernel = int8_kernels.sweep_in_int8
    new_scratch = staticmethod(int8_kernels.new_scratch)


def assigner_for(plan: KMeansPlan, now: Parameters, step: Step) -> Assigner:
    if plan.misses is None:
        return FullSearch(now)
    if not now.candidates.neighbours.size:
        return ShortlistSearch(now)
    # A stored r, and plain steps in float64, need the digits that the int8 stages round away.
    k, d = now.centroids.shape
    in_float64 = now.centroids.dtype == np.float64 and not step.alpha and now.t > 0
    if are_pruned(plan, k) and d in DIMENSIONS and not (plan.stores_residuals or in_float64):
        return Int8CandidateSearch(now)
    return CandidateSearch(now)
