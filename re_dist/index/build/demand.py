"""Which rows are the answers to some queries, and how long a scan of some lists takes to them."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.common.bfloat16 import widened
from re_dist.common.threads import each, spans
from re_dist.engine.job import Job
from re_dist.engine.parts import pieces
from re_dist.engine.shard import READ_BYTES
from re_dist.index.evaluate.base import ranges_with, within
from re_dist.index.evaluate.truth import Nearest
from re_dist.index.model.queries import TOP
from re_dist.index.model.trained import IndexModel
from re_dist.io.rows import Rows
from re_dist.io.views import ConvertedRows
from re_dist.vectors.search import one_thread, squared_norms

UNSEEN = 0.1
"""The least weight of the rows that no query wanted, as a share of that of the answers."""
RECALLS = 0.8, 0.9, 0.95
"""Lists are compared by the geometric mean of the rows that they scan for these."""


@dataclass(frozen=True)
class Demand:
    """For each of the `queries`, the numbers of its ten `answers` among the `rows`."""

    rows: Rows
    queries: np.ndarray
    answers: np.ndarray

    @classmethod
    def of(cls, job: Job, rows: Rows, queries: np.ndarray, metric: str, stage: str) -> Self:
        def search() -> Arrays:
            best, find = Nearest.none(TOP, len(queries)), partial(_nearest, queries, metric)
            job.say(f"finding the answers to {len(queries):,} queries among {rows.n:,} rows")
            for found in job.map(find, rows, pieces(rows), 4 * (queries.nbytes + READ_BYTES)):
                best += found
            return {"answers": best.ids}

        with job.timing("answers"):
            return cls(rows, queries, job.once(stage, search)["answers"])

    def read(self, job: Job, numbers: np.ndarray) -> np.ndarray:
        """The rows with these numbers, on the driver."""
        wanted, which = np.unique(numbers, return_inverse=True)
        found = job.map(partial(_pick, wanted), self.rows, ranges_with(wanted, self.rows))
        return np.concatenate(list(found))[which]

    def weighted(self) -> Rows:
        """Each row weighs the root of the times that it is an answer, and a little more.

        That stands for the answers that were not seen, which are about as many as those seen once.
        """
        numbers, counts = np.unique(self.answers, return_counts=True)
        unseen = max((counts == 1).sum(), UNSEEN * np.sqrt(counts).sum())
        return _WeightedRows(self.rows, numbers, np.sqrt(counts) * self.rows.n / unseen)


@dataclass(frozen=True)
class Placed:
    """The `sizes` of a model's lists among a demand's rows, and the `lists` of its answers."""

    model: IndexModel
    queries: np.ndarray
    sizes: np.ndarray
    lists: np.ndarray

    @classmethod
    def of(cls, job: Job, demand: Demand, model: IndexModel) -> Self:
        wanted, which = np.unique(demand.answers, return_inverse=True)
        place, reserve = partial(_place, model, wanted), model.factory.working_memory(model.d)
        sizes, lists = np.zeros(model.factory.lists, np.int64), []
        for some, own in job.map(place, demand.rows, pieces(demand.rows), reserve):
            sizes += some
            lists.append(own)
        return cls(model, demand.queries, sizes, np.concatenate(lists)[which].reshape(-1, TOP))

    def scan(self, some: slice) -> float:
        """The rows that `some` of the queries scan to find most of their answers."""
        model, lists, count = self.model, self.lists[some], len(self.sizes)
        quantiser, points = (
            model.factory.coarse.to_faiss(model.metric),
            model.query_points(self.queries[some]),
        )
        found, scanned = np.zeros((2, count))
        for span in spans(len(points), 16):
            with one_thread():
                order = quantiser.assign(points[span], count)
            ranks = np.take_along_axis(np.argsort(order, axis=1), lists[span], axis=1)
            found += np.bincount(ranks.ravel(), minlength=count)
            scanned += self.sizes[order].sum(axis=0)
        scans = np.interp(RECALLS, found.cumsum() / lists.size, scanned.cumsum() / len(points))
        return float(np.exp(np.log1p(scans).mean()))


class _WeightedRows(ConvertedRows):
    """Every row weighs 1, and those with these ascending `numbers` so much `more`."""

    def __init__(self, source: Rows, numbers: np.ndarray, more: np.ndarray) -> None:
        super().__init__(source, source.d, source.dtype)
        self._numbers, self._more = numbers, more

    def weights(self, start: int, stop: int) -> np.ndarray:
        weights, own = np.ones(stop - start), slice(*np.searchsorted(self._numbers, [start, stop]))
        weights[self._numbers[own] - start] += self._more[own]
        return weights


def _nearest(queries: np.ndarray, metric: str, rows: Rows, start: int, stop: int) -> Nearest:
    """In float32, about the rows' centre. It is several times as quick as an exact search."""
    block = widened(rows.read(start, stop))
    centre = np.median(block[:256], axis=0).astype(np.float64)
    block, top = np.subtract(block, centre, dtype=np.float64).astype("f"), min(TOP, len(block))
    halves = squared_norms(block) / 2 * (metric == "l2")

    def search(span: slice) -> tuple[np.ndarray, np.ndarray]:
        moved = queries[span] - centre * (metric == "l2")
        costs = halves - moved.astype(np.float32) @ block.T
        places = np.argpartition(costs, top - 1)[:, :top]
        shared = squared_norms(moved) / 2 if metric == "l2" else -moved @ centre
        return np.take_along_axis(costs, places, axis=1) + shared[:, None], start + places

    costs, numbers = zip(
        *each(search, spans(len(queries), max(16, (1 << 21) // len(block)))), strict=True
    )
    return Nearest(TOP, np.concatenate(costs), np.concatenate(numbers))


def _pick(wanted: np.ndarray, rows: Rows, start: int, stop: int) -> np.ndarray:
    return widened(rows.read(start, stop)[within(wanted, start, stop) - start])


def _place(
    model: IndexModel, wanted: np.ndarray, rows: Rows, start: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    block = widened(rows.read(start, stop))
    parts = each(lambda span: model.block(model.points(block[span])).lists, spans(len(block), 4096))
    lists = np.concatenate(parts)
    return np.bincount(lists, minlength=model.factory.lists), lists[
        within(wanted, start, stop) - start
    ]
