"""`re_dist.open_index`."""

import os
from collections.abc import Iterator
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from re_dist.common.threads import spans
from re_dist.errors import Arg, BadSetting, keywords_of
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.search.nearest import Search, joined
from re_dist.index.search.queries import open_queries, plain_query, read_queries
from re_dist.index.search.searcher import MOST_NEIGHBOURS, SCORES, Searcher, check_k, wanted_ids
from re_dist.io.columns import columns_as_built

_QUERY_VALUES = 1 << 24  # read at once; more take fewer calls, and more memory
_KEPT_SETTINGS = 32  # a search is prepared once for each of so many recent settings


class Neighbours(NamedTuple):
    """What a search found. It unpacks as `scores, ids`, and each query's best neighbour is first.

    A neighbour is missing when the scanned lists hold fewer than k rows.

    Attributes:
        scores: (queries, k) squared Euclidean distances under `l2`, inner products under `ip`, or
            cosines. They come from the codes, so they are exact only for `Flat` and `RFlat`. A
            missing neighbour scores `inf` as a distance, and `-inf` otherwise.
        ids: (queries, k) ids, as int64 or as an object array of strings. They are row numbers if
            the index was given no ids. A missing neighbour has −1, or `None` among strings.
    """

    scores: np.ndarray
    ids: np.ndarray


class Index:
    """An open index, as `open_index` returns it. `len(index)` is its number of rows.

    It is one version of the index, so open the folder again to see later edits. Several threads
    may search it at once, each with its own settings. A single query is searched on one core, and
    so are all queries of the thread that forked a process.

    Attributes:
        dimension: The dimension of the rows and the queries.
        metric: `"l2"`, `"ip"` or `"cosine"`.
        score: `"distance"` if a lower score is better, or `"similarity"` if a higher one is.
        report: The folder's `report.json`.
    """

    def __init__(self, searcher: Searcher) -> None:
        self._searcher = searcher
        self._prepared = lru_cache(_KEPT_SETTINGS, typed=True)(partial(_prepared, searcher))
        self.report: dict[str, Any] = searcher.stored.report
        self.metric: str = self.report["metric"]
        self.dimension: int = self.report["dimension"]
        self.score = SCORES[self.metric][0]

    @property
    def nprobe(self) -> int | None:
        """The stored number of lists that a search scans, or `None` if the index has no lists."""
        return self._searcher.stored.shards[0].settings.nprobe or None

    def __len__(self) -> int:
        return self._searcher.rows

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
        k_factor: float | None = None,
        column: str | None = None,
    ) -> Neighbours:
        """Find the nearest rows to each query.

        Args:
            queries: A (queries, d) array, one vector, a data frame, or one or more paths.
            k: The number of neighbours for each query, at most 1,048,576.
            nprobe: The number of lists to scan. More are slower and find more. The default is the
                stored number. An index with no lists scans every row and ignores it.
            ids: Find only the rows with these ids, given as a sequence, a set or the path of a
                list. Unknown ids are ignored. Unless `nprobe` is given, it grows as the limit
                narrows, and a query that still lacks neighbours is searched again in every list.
                Each call prepares the limit anew, and `subset` does so once.
            k_factor: The candidates that a refinement re-ranks for each neighbour, from 1 to 1,024.
                More are slower and find more. The default is the stored number. An index with no
                refinement ignores it.
            column: The column or dataset that holds the queries, if there are several. If the index
                was built on a column for each dimension, a table's columns are matched by name.

        Returns:
            The `scores` and the `ids`, each of shape (queries, k).

        Raises:
            InputError: If a setting or a query cannot be used, as with the wrong dimension.
        """
        if type(k) is not int or not 0 < k <= MOST_NEIGHBOURS:
            check_k(k)
            k = int(k)
        if ids is not None:
            return self.subset(ids).search(queries, k, nprobe, k_factor=k_factor, column=column)
        try:
            search = self._prepared(nprobe, k_factor)
        except TypeError:  # a setting that has no hash is no number, and is refused here
            search = _prepared(self._searcher, nprobe, k_factor)
        if column is None and (query := plain_query(queries, self.dimension)) is not None:
            scores, numbers = search.nearest(query, k)
        else:
            scores, numbers = joined([search.nearest(q, k) for q in self._read(queries, column)], k)
        names = self._searcher.names
        return Neighbours(scores, numbers if names is None else names.objects(numbers))

    def subset(self, ids: Any) -> "Index":
        """A view that finds only the rows with these ids, prepared once for many searches.

        It gives what `search` gives with `ids`, and shares this index's memory. Its `report` is
        that of the whole index.

        Args:
            ids: A sequence, a set, an array or the path of a list. Unknown ids are ignored.

        Returns:
            An index to `search`, from any number of threads.

        Raises:
            InputError: If the ids cannot be read.
        """
        return Index(self._searcher.limited(self._wanted(ids)))

    def vectors(self, ids: Any) -> np.ndarray:
        """The stored vectors of some rows, decoded, in the space of the rows that were indexed.

        They are as exact as the index's finest code, and lack any dimensions that it dropped. Under
        `cosine` they are the rows scaled to length 1. The first call may make a table of the ids,
        which takes 16 bytes a row.

        Args:
            ids: A sequence, an array or the path of a list. An id may be asked for twice.

        Returns:
            An (ids, d) array of float32, in the order of `ids`.

        Raises:
            InputError: If an id is not in the index, or has several rows there.
        """
        return self._vectors.of(self._wanted(ids))

    @cached_property
    def _vectors(self) -> Any:
        from re_dist.index.search.vectors import Vectors  # which loads more than a search needs

        return Vectors(self._searcher)

    def _wanted(self, ids: Any) -> pa.Array:
        if ids is None:
            raise BadSetting(Arg("ids") + " must be a sequence of ids, not None")
        return wanted_ids(ids, self.report)

    def _read(self, queries: Any, column: str | None) -> Iterator[np.ndarray]:
        with keywords_of(Index.search):
            column = columns_as_built(self.report, queries, column)
            rows = open_queries(queries, self.dimension, column)
        for span in spans(rows.n, _QUERY_VALUES // rows.d):
            yield read_queries(rows, span.start, span.stop, self.metric)


def _prepared(searcher: Searcher, nprobe: int | None, k_factor: float | None) -> Search:
    return searcher.prepared(SearchSettings.asked(nprobe, k_factor))


def open_index(folder: str | os.PathLike[str], *, check: bool = True) -> Index:
    """Open an index for searching, in this process and without Ray.

    The files are mapped into memory. An index on S3 or GCS is first copied to `TMPDIR`. Shards are
    searched as one index.

    Args:
        folder: What `build_index` or `re-dist index` wrote, in this release or an earlier one.
        check: Read every file once, and compare it with its checksum. Without that, a large index
            opens at once, and damage may go unnoticed.

    Returns:
        The index, whose `search` returns your own ids.

    Raises:
        InputError: If the folder holds no such index, or a file of it is damaged.
    """
    return Index(Searcher.open(folder, check=check))
