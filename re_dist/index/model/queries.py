"""A small search on the driver, by which an index's parts are fitted and compared."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from re_dist.common.bfloat16 import widened
from re_dist.common.threads import each, spans
from re_dist.core.sharded import BLOCK
from re_dist.engine.job import Job
from re_dist.io.rows import Rows
from re_dist.vectors.outliers import inliers
from re_dist.vectors.refill import distinct
from re_dist.vectors.search import squared_norms

RowMap = Callable[[np.ndarray], np.ndarray]

TOP = 10
BASE_ROWS, QUERY_ROWS = 8192, 1024
"""These tell recalls apart by about 0.005. More would take the driver longer."""
ANSWERED = 512
"""Of the user's queries of each kind, those whose answers the driver holds."""


def drawn(job: Job, rows: Rows, count: int, seed: int) -> np.ndarray:
    """A sample for the driver, in its stored type and without outliers."""
    some = job.sample(rows, count, seed)
    with job.timing("reading"):
        blocks = list(job.map(_read, some, spans(some.n, BLOCK)))
    return inliers(np.concatenate(blocks))


@dataclass(frozen=True)
class QuerySample:
    """`queries` to score on, none of which is among the `base` rows.

    Under cosine, all have unit length. With no `training_queries`, the same serve for training.
    """

    base: np.ndarray
    queries: np.ndarray
    metric: str
    training_queries: np.ndarray | None = None

    @cached_property
    def for_training(self) -> Self:
        own = self.training_queries
        return self if own is None else type(self)(self.base, own, self.metric)

    def mapped(self, of_rows: RowMap, of_queries: RowMap) -> Self:
        own = None if self.training_queries is None else of_queries(self.training_queries)
        return type(self)(of_rows(self.base), of_queries(self.queries), self.metric, own)

    @cached_property
    def truth(self) -> np.ndarray:
        return self.nearest(self.base, dtype=np.float64)

    def nearest(
        self, rows: np.ndarray, added: np.ndarray | float = 0.0, dtype: type = np.float32
    ) -> np.ndarray:
        """(queries, 10): the best of `rows`, in no order. `added` joins their distances."""
        centre = np.median(self.base[-256:], axis=0).astype(np.float64)
        rows, top = np.subtract(rows, centre, dtype=np.float64).astype(dtype), min(TOP, len(rows))
        queries = (self.queries - centre * (self.metric == "l2")).astype(dtype)
        halves = (squared_norms(rows) + added) / 2 if self.metric == "l2" else 0

        def search(span: slice) -> np.ndarray:
            return np.argpartition(halves - queries[span] @ rows.T, top - 1)[:, :top].copy()

        return np.concatenate(each(search, spans(len(queries), 128)))

    def recall(self, found: np.ndarray) -> float:
        """10@10, in which a row that is as near as the tenth neighbour counts."""
        return float(
            np.mean((self._costs(found) <= self._tenth) & (found >= 0))
            * found.shape[1]
            / self.truth.shape[1]
        )

    @cached_property
    def _tenth(self) -> np.ndarray:
        tenth = self._costs(self.truth).max(axis=1, keepdims=True)
        return tenth + 1e-12 * np.abs(tenth)

    def _costs(self, found: np.ndarray) -> np.ndarray:
        queries = self.queries.astype(np.float64)
        if self.metric == "l2":
            return np.column_stack([squared_norms(self.base[some] - queries) for some in found.T])
        return -np.einsum("ij,ikj->ik", queries, self.base[found])


@dataclass(frozen=True)
class QuerySource:
    """Where every query sample of an index comes from.

    The user's queries are those for `training` and those `held_back`, in random order. With none,
    rows stand in for them. A sample of rows would miss the few that such queries find, so their
    `answers` join it.
    """

    metric: str
    seed: int
    training: np.ndarray | None = None
    held_back: np.ndarray | None = None
    answers: np.ndarray | None = None

    def sample(
        self,
        rows: np.ndarray,
        most: int = QUERY_ROWS,
        transforms: tuple[RowMap, RowMap] = (np.asarray, np.asarray),
    ) -> QuerySample:
        """With `most` queries among `rows`. `transforms` are that of rows and that of queries."""
        if self.training is not None and self.held_back is not None:
            if self.answers is not None:
                most, known = min(most, ANSWERED), distinct(rows.astype(self.answers.dtype))
                missed = distinct(np.concatenate([known, self.answers]))[len(known) :]
                rows = np.concatenate([rows, missed])
            held, training = (transforms[1](x[:most]) for x in (self.held_back, self.training))
            return QuerySample(transforms[0](rows), held, self.metric, training)
        order = np.random.default_rng(self.seed).permutation(len(rows))
        held, base = np.split(order, [min(most, len(rows) // 4)])
        return self.split(transforms[0](rows)[base], transforms[1](rows)[held])

    def split(self, base: np.ndarray, held_back: np.ndarray) -> QuerySample:
        """For a caller that has chosen the rows to hold back. As many real queries replace them."""
        if self.training is not None:
            return self.sample(base, len(held_back))
        return QuerySample(base, held_back, self.metric)


def _read(rows: Rows, start: int, stop: int) -> np.ndarray:
    return widened(rows.read(start, stop))
