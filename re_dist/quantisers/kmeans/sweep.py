"""What a chunk of rows adds to one k-means step."""

import functools
import operator
from dataclasses import dataclass

import numpy as np

from re_dist.core.schedule import Step
from re_dist.core.sharded import BLOCK, Chunk
from re_dist.core.threads import fold, spans, thread_count
from re_dist.quantisers.kmeans import kernels, screen
from re_dist.quantisers.kmeans.kernels import Batch, Held, Model, Totals
from re_dist.vectors.frame import Frame, aligned, frozen, pad_columns
from re_dist.vectors.history import DEPTH
from re_dist.vectors.search import nearest
from re_dist.vectors.simd.lanes import LANES, padded
from re_dist.vectors.sums import Summable, Units
from re_dist.vectors.survey import within

BATCH_ROWS = 64
SPANS_PER_THREAD = 24
SPAN_WORK = 1 << 23
"""Multiply-adds worth handing to a thread; less would cost more in hand-over than it saves."""


@dataclass(frozen=True)
class Statistics(Summable):
    """`Totals` over all threads, and the new label of each probe row."""

    sums: np.ndarray
    halves: np.ndarray
    tallies: np.ndarray
    changed: np.ndarray
    probe_labels: np.ndarray


@dataclass(frozen=True)
class Sweep:
    """Expand, assign and accumulate. Tables are (k, d), in the frame.

    With `candidates`, a row is compared with its last centroid's list; without, FAISS searches
    all centroids. `entries` is the list for rows that have no label yet, and so all hold 0.
    `heirs` renames old labels. If `screened`, candidates are compared in bytes.
    """

    frame: Frame
    step: Step
    units: Units
    centroids: np.ndarray
    averages: np.ndarray | None
    blend: np.ndarray
    stores_residuals: bool
    heaviest: float
    probe: np.ndarray
    candidates: np.ndarray | None = None
    entries: np.ndarray | None = None
    heirs: np.ndarray | None = None
    directions: np.ndarray | None = None
    cuts: np.ndarray | None = None
    screened: bool = False

    def __call__(self, chunk: Chunk) -> Statistics:
        held, model = self._held(chunk), self._model()
        if self.heirs is not None:
            kernels.relabel(held.labels, frozen(self.heirs))
        if self.candidates is None:
            parts = self._search_all(held, model)
        else:
            if self.entries is not None:
                self._search_candidates(held, model, self.entries, anchors_only=True)
                self._search_candidates(held, model, self.candidates, anchors_only=True)
            parts = self._search_candidates(held, model, self.candidates, anchors_only=False)
        probe_labels = np.zeros(len(self.probe), np.int32)
        here = within(self.probe, chunk)
        probe_labels[here] = held.labels[self.probe[here] - chunk.start, 0]
        totals = (functools.reduce(operator.iadd, arrays) for arrays in zip(*parts, strict=True))
        return Statistics(*totals, probe_labels)  # type: ignore[call-arg]

    def _search_all(self, held: Held, model: Model) -> list[Totals]:
        n, d = len(held.labels), self.centroids.shape[1]

        def add(scratch: tuple[Batch, Totals], span: slice) -> None:
            batch, totals = scratch
            numbers = np.arange(span.start, span.stop, dtype=np.int32)
            kernels.expand(held, numbers, numbers[:0], model, batch)
            found = nearest(batch.expanded[: len(numbers), :d], self.centroids)
            batch.labels[: len(numbers)], batch.margins[: len(numbers)] = found
            kernels.accumulate(held, numbers, numbers[:0], model, batch, self.units, totals)

        parts = fold(spans(n, BLOCK), lambda: self._scratch(min(n, BLOCK), 0), add)
        return [totals for _, totals in parts]

    def _search_candidates(
        self, held: Held, model: Model, candidates: np.ndarray, anchors_only: bool
    ) -> list[Totals]:
        (k, d), n, width = self.centroids.shape, len(held.labels), candidates.shape[1]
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
        width, dtype = padded(self.centroids.shape[1]), self.frame.dtype
        return Held(
            self.frame.stored(chunk.rows),
            chunk.state("labels", (DEPTH,), np.int32),
            chunk.state("r", (width,), dtype) if self.stores_residuals else np.empty((0, 0), dtype),
            np.empty(0) if chunk.weights is None else chunk.weights / self.heaviest,
        )

    def _model(self) -> Model:
        dtype = self.frame.dtype
        centroids = pad_columns(self.centroids, dtype)
        return Model(
            centroids,
            np.negative(centroids, dtype=np.float32),
            centroids if self.averages is None else pad_columns(self.averages, dtype),
            centroids[:0] if self.directions is None else pad_columns(self.directions, dtype),
            np.empty(0, dtype) if self.cuts is None else self.cuts.astype(dtype),
            (self.step.alpha * self.blend).astype(dtype),
            self.step.alpha,
            self.step.p,
        )

    def _scratch(self, size: int, candidates: int) -> tuple[Batch, Totals]:
        (k, d), width = self.centroids.shape, padded(self.centroids.shape[1])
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
        halves = aligned((0 if self.directions is None else k, width), np.int64)
        tallies, changed = np.zeros((k, 4, 2), np.int64), np.zeros(1, np.int64)
        return batch, Totals(aligned((k, width), np.int64), halves, tallies, changed)
