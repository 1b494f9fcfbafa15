"""Each query's true nearest neighbours, by a full search on the workers."""

from dataclasses import dataclass
from typing import Self

import faiss
import numpy as np

from re_dist.core.sharded import BLOCK
from re_dist.core.threads import each, spans
from re_dist.engine.job import Job
from re_dist.engine.parts import pieces
from re_dist.engine.shard import READ_BYTES
from re_dist.index.model import faiss_metric
from re_dist.io.rows import Rows
from re_dist.vectors.frame import robust_centre
from re_dist.vectors.search import one_thread

SPARE = 6
"""Extra candidates from the float32 search, among which float64 then decides."""
PART_ROWS = 32 * BLOCK
QUERY_VALUES = 1 << 16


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


@dataclass(frozen=True)
class FullSearch:
    """The rows must have FAISS's ids and, under cosine, unit length."""

    queries: np.ndarray
    metric: str
    k: int

    def __call__(self, rows: Rows, start: int, stop: int) -> Nearest:
        best = Nearest.none(self.k, len(self.queries))
        for piece in pieces(rows, start, stop):
            costs, places = self._search(rows.read(piece.start, piece.stop))
            ids = rows.ids(piece.start, piece.stop).to_numpy()
            best += Nearest(self.k, costs, ids[places])
        return best

    def _search(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Moving the rows adds one constant to a query's inner products, so it keeps their order.
        centre = robust_centre(block).astype(np.float32)
        centred = np.ascontiguousarray(block - centre, np.float32)
        count = min(self.k + SPARE, len(block))

        def search(span: slice) -> tuple[np.ndarray, np.ndarray]:
            queries = self.queries[span].astype(np.float64)
            moved = (queries - centre if self.metric == "l2" else queries).astype(np.float32)
            with one_thread():
                places = np.sort(faiss.knn(moved, centred, count, faiss_metric(self.metric))[1])
            if self.metric == "l2":
                return np.square(block[places] - queries[:, None]).sum(axis=2), places
            return -(block[places] * queries[:, None]).sum(axis=2), places

        found = each(search, spans(len(self.queries), max(64, QUERY_VALUES // block.shape[1])))
        costs, places = zip(*found, strict=True)
        return np.concatenate(costs), np.concatenate(places)


def search_all(job: Job, rows: Rows, search: FullSearch, best: Nearest) -> Nearest:
    """`best`, bettered by these rows."""
    ranges = spans(rows.n, PART_ROWS)
    reserve = 4 * READ_BYTES + 2 * search.queries.nbytes + 2048 * len(search.queries)
    for span, found in zip(ranges, job.map(search, rows, ranges, reserve), strict=True):
        best += found
        job.say(f"searched {span.stop:,} of {rows.n:,} rows in full")
    return best
