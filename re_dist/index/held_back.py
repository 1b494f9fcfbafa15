"""A small search on the driver, by which codes are compared: some rows, and others as queries."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from re_dist.core.bfloat16 import widened
from re_dist.core.sharded import BLOCK
from re_dist.core.threads import each, spans
from re_dist.engine.job import Job
from re_dist.io.rows import Rows
from re_dist.vectors.odd import ordinary
from re_dist.vectors.search import squared_norms

TOP = 10
BASE_ROWS, QUERY_ROWS = 8192, 1024
"""These tell recalls apart by about 0.005. More would take the driver longer."""


def drawn(job: Job, rows: Rows, count: int, seed: int, metric: str) -> np.ndarray:
    """A sample for the driver, in its stored type and without odd rows."""
    some = job.sample(rows, count, seed)
    with job.timing("reading"):
        blocks = list(job.map(_read, some, spans(some.n, BLOCK)))
    return ordinary(np.concatenate(blocks), only_sentinels=metric == "ip")


@dataclass(frozen=True)
class HeldBack:
    """No query is among the `base` rows. Under cosine, both have unit length."""

    base: np.ndarray
    queries: np.ndarray
    metric: str

    @classmethod
    def of(cls, rows: np.ndarray, metric: str, seed: int) -> Self:
        rows = np.random.default_rng(seed).permutation(rows)
        count = min(QUERY_ROWS, len(rows) // 4)
        return cls(rows[count:], rows[:count], metric)

    @cached_property
    def truth(self) -> np.ndarray:
        return self.nearest(self.base)

    def nearest(self, rows: np.ndarray, added: np.ndarray | float = 0.0) -> np.ndarray:
        """(queries, 10): the best of `rows`, in no order. `added` joins their distances."""
        centre = np.median(self.base[:256], axis=0)
        rows, top = (rows - centre).astype(np.float32), min(TOP, len(rows))
        queries = (self.queries - centre * (self.metric == "l2")).astype(np.float32)
        halves = (squared_norms(rows) + added) / 2 if self.metric == "l2" else 0

        def search(span: slice) -> np.ndarray:
            return np.argpartition(halves - queries[span] @ rows.T, top - 1)[:, :top].copy()

        return np.concatenate(each(search, spans(len(queries), 128)))

    def recall(self, found: np.ndarray) -> float:
        """10@10."""
        return float((self.truth[:, :, None] == found[:, None]).any(axis=2).mean())


def _read(rows: Rows, start: int, stop: int) -> np.ndarray:
    return widened(rows.read(start, stop))
