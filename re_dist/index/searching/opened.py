"""`re_dist.open_index`."""

import os
from typing import Any, NamedTuple

import numpy as np

from re_dist.core.threads import spans
from re_dist.index.searching.nearest import joined
from re_dist.index.searching.queries import open_queries, read_queries
from re_dist.index.searching.searcher import SCORES, Searcher, check_search, wanted_ids

_QUERY_VALUES = 1 << 24  # read at once; more take fewer calls, and more memory


class Neighbours(NamedTuple):
    """Each is (n, k), best first. `ids` is int64, or an object array of strings.

    A missing neighbour has the id −1 or None, and an infinitely bad score.
    """

    scores: np.ndarray
    ids: np.ndarray


class Index:
    """One version of a stored index. Threads may search it at once, each with its own nprobe.

    `score` is "distance" or "similarity". `nprobe` is the stored one, or None with no lists.
    """

    def __init__(self, searcher: Searcher) -> None:
        self._searcher = searcher
        self.report: dict[str, Any] = searcher.stored.report
        self.metric: str = self.report["metric"]
        self.dimension: int = self.report["dimension"]
        self.score = SCORES[self.metric][0]

    @property
    def nprobe(self) -> int | None:
        return self._searcher.stored.nprobe or None

    def __len__(self) -> int:
        return self.report["rows"]

    def __repr__(self) -> str:
        return (
            f"<re-dist index {self.report['factory']}: {len(self):,} rows of {self.dimension} "
            f"dimensions; scores are {SCORES[self.metric][1]}>"
        )

    def search(
        self,
        queries: Any,
        k: int = 10,
        nprobe: int | None = None,
        *,
        ids: Any = None,
        column: str | None = None,
    ) -> Neighbours:
        """The k nearest rows to each query: an array, one vector, a data frame, or paths.

        `nprobe` lists are scanned, or else the stored number. With `ids`, a list or its file,
        only those rows can be found. `column` says where a table has its vectors.
        """
        check_search(k, nprobe)
        rows = open_queries(queries, self.dimension, column)
        searcher = self._searcher.limited(wanted_ids(ids, self.report))
        ranges = spans(rows.n, _QUERY_VALUES // rows.d)
        blocks = (read_queries(rows, span.start, span.stop, self.metric) for span in ranges)
        scores, numbers = joined([searcher.nearest(block, k, nprobe) for block in blocks], k)
        return Neighbours(scores, searcher.names.objects(numbers) if searcher.names else numbers)


def open_index(folder: str | os.PathLike[str]) -> Index:
    """Open for searching what `build_index` or `re-dist index` wrote, on a disk or in a store."""
    return Index(Searcher.open(folder))
