"""True distances in float64, on the workers: each query's nearest rows, or those of given ids.

A cost is lower for a nearer row. It is a squared distance, under cosine that of rows of length 1,
or under ip minus the inner product.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import faiss
import numpy as np

from re_dist.common.bfloat16 import widened
from re_dist.common.threads import each, spans
from re_dist.core.sharded import BLOCK
from re_dist.engine.job import Job
from re_dist.engine.parts import pieces
from re_dist.engine.shard import READ_BYTES
from re_dist.index.folder.ids import among
from re_dist.io.rows import Rows
from re_dist.vectors.normalisation import robust_centre
from re_dist.vectors.search import one_thread, squared_norms

SPARE = 6
"""Extra candidates from a search by matrix products, among which the costs then decide."""
PART_ROWS = 32 * BLOCK
QUERY_VALUES, QUERIES_AT_ONCE = 1 << 16, 128
ROUNDING = 1e-13  # of a cost in float64; those that differ by less are tied


@dataclass(frozen=True)
class Nearest:
    """(queries, ≤ k) `ids`, and their `costs`, lowest first. Of equals, the earlier row wins."""

    k: int
    costs: np.ndarray
    ids: np.ndarray

    def __add__(self, later: Self) -> Self:
        costs, ids = np.hstack([self.costs, later.costs]), np.hstack([self.ids, later.ids])
        best = np.argsort(costs, axis=1, kind="stable")[:, : self.k]
        return type(self)(self.k, *(np.take_along_axis(a, best, axis=1) for a in (costs, ids)))

    @classmethod
    def none(cls, k: int, queries: int) -> Self:
        return cls(k, np.empty((queries, 0)), np.empty((queries, 0), np.int64))


def as_compared(rows: np.ndarray, metric: str) -> np.ndarray:
    """Under cosine, rows of length 1 in float64, since float32's rounding would break ties."""
    if metric != "cosine":
        return widened(rows)
    rows = rows.astype(np.float64)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def tolerance(costs: np.ndarray, metric: str) -> np.ndarray:
    """(queries, 1): how far rounding can part two equal costs that are like these."""
    least = 0.01 if metric == "cosine" else 0  # scaling rounds even rows that point one way
    return ROUNDING * np.abs(costs).max(axis=1, keepdims=True, initial=least)


@dataclass(frozen=True)
class FullSearch:
    """The `queries` are `as_compared`, and the rows must have integer ids."""

    queries: np.ndarray
    metric: str
    k: int

    def __call__(self, rows: Rows, start: int, stop: int) -> Nearest:
        best = Nearest.none(self.k, len(self.queries))
        for piece in pieces(rows, start, stop):
            block = as_compared(rows.read(piece.start, piece.stop), self.metric)
            costs, places = self._search(block)
            ids = rows.ids(piece.start, piece.stop).to_numpy()
            best += Nearest(self.k, costs, ids[places])
        return best

    def _search(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Moving the rows adds one constant to a query's inner products, so it keeps their order.
        centre, ip = robust_centre(block).astype(np.float32), self.metric == "ip"
        centred = np.ascontiguousarray(block - centre, np.float32)
        radius = np.sqrt(np.einsum("ij,ij->i", centred, centred, dtype=np.float64).max())
        count = min(self.k + SPARE, len(block))
        halves = None if ip else squared_norms(centred) / 2

        def search(span: slice) -> tuple[np.ndarray, np.ndarray]:
            queries = self.queries[span].astype(np.float64)
            moved = queries if ip else queries - centre
            scores, places = _least(-moved.astype(np.float32), centred, halves, count)
            # A row that float32 passed over may be among the best k, unless this gap exceeds its
            # worst rounding.
            gap = np.abs(scores[:, -1] - scores[:, min(self.k, count) - 1])
            lengths = np.linalg.norm(moved, axis=1)
            size = lengths * radius if ip else np.square(lengths + radius) / 2
            unsure = gap <= (block.shape[1] + 4) * np.finfo(np.float32).eps * size
            if count < len(block) and unsure.any():
                places[unsure] = self._in_float64(moved[unsure], block, centre, count)
            places.sort()
            return _costs(block[places], queries[:, None], self.metric), places

        found = each(search, spans(len(self.queries), QUERIES_AT_ONCE))
        costs, places = zip(*found, strict=True)
        return np.concatenate(costs), np.concatenate(places)

    def _in_float64(
        self, moved: np.ndarray, block: np.ndarray, centre: np.ndarray, count: int
    ) -> np.ndarray:
        """The places of the best rows, for queries that were moved as the rows are here."""
        best = Nearest.none(count, len(moved))
        for span in spans(len(block), max(count, 8 * QUERY_VALUES // max(moved.shape))):
            rows = block[span].astype(np.float64) - centre
            costs = np.square(rows).sum(axis=1) / 2 * (self.metric != "ip") - moved @ rows.T
            some = np.argpartition(costs, min(count, len(rows)) - 1)[:, :count]
            best += Nearest(count, np.take_along_axis(costs, some, axis=1), span.start + some)
        return best.ids


def _least(
    queries: np.ndarray, rows: np.ndarray, added: np.ndarray | None, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest inner products, with what is `added` for each row, and their places.

    FAISS's own search uses no matrix products for so few queries, and is far slower.
    """
    best: Any = faiss.ResultHeap(len(queries), count)
    with one_thread():
        for span in spans(len(rows), 4 * QUERY_VALUES // len(queries) + 1):
            scores = queries @ rows[span].T
            if added is not None:
                scores += added[span]
            best.heaps.addn(scores.shape[1], faiss.swig_ptr(scores), span.start)
        best.finalize()
    return best.D, best.I


def search_all(job: Job, base: Sequence[Rows], search: FullSearch) -> Nearest:
    best = Nearest.none(search.k, len(search.queries))
    reserve = 4 * READ_BYTES + 2 * search.queries.nbytes + 2048 * len(search.queries)
    for rows in base:
        ranges = spans(rows.n, PART_ROWS)
        for span, found in zip(ranges, job.map(search, rows, ranges, reserve), strict=True):
            best += found
            job.say(f"searched {span.stop:,} of {rows.n:,} rows in full")
    return best


def costs_of(
    job: Job,
    base: Sequence[Rows],
    queries: np.ndarray,
    metric: str,
    which: np.ndarray,
    ids: np.ndarray,
) -> np.ndarray:
    """The cost of the row with each of `ids`, for the query whose number `which` gives."""
    costs, measure = np.full(len(ids), np.inf), partial(_pairs, queries, metric, which, ids)
    reserve = 4 * READ_BYTES + 2 * queries.nbytes + 64 * len(ids)
    for rows in base:
        for pairs, found in job.map(measure, rows, pieces(rows), reserve):
            costs[pairs] = found
    return costs


def _pairs(
    queries: np.ndarray,
    metric: str,
    which: np.ndarray,
    ids: np.ndarray,
    rows: Rows,
    start: int,
    stop: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs whose rows are in this range, and their costs."""
    held = rows.ids(start, stop).to_numpy()
    order = np.argsort(held)
    pairs = np.flatnonzero(among(ids, held[order]))
    if not len(pairs):
        return pairs, np.empty(0)
    places, back = np.unique(order[np.searchsorted(held[order], ids[pairs])], return_inverse=True)
    block = as_compared(rows.pick(start + places)[0], metric)
    cuts = spans(len(pairs), max(1, QUERY_VALUES // rows.d))
    found = [_costs(block[back[cut]], queries[which[pairs[cut]]], metric) for cut in cuts]
    return pairs, np.concatenate(found)


def _costs(rows: np.ndarray, queries: np.ndarray, metric: str) -> np.ndarray:
    queries = queries.astype(np.float64, copy=False)
    return (rows * -queries if metric == "ip" else np.square(rows - queries)).sum(axis=-1)
