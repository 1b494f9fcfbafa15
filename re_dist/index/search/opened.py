"""`re_dist.open_index`."""

import os
from typing import Any, NamedTuple

import numpy as np

from re_dist.common.threads import spans
from re_dist.errors import keywords_of
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.search.nearest import joined
from re_dist.index.search.queries import open_queries, read_queries
from re_dist.index.search.searcher import SCORES, Searcher, check_k, wanted_ids
from re_dist.io.columns import columns_as_built

_QUERY_VALUES = 1 << 24  # read at once; more take fewer calls, and more memory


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
    may search it at once, each with its own settings. In a forked process, the thread that forked
    searches on one core.

    Attributes:
        dimension: The dimension of the rows and the queries.
        metric: `"l2"`, `"ip"` or `"cosine"`.
        score: `"distance"` if a lower score is better, or `"similarity"` if a higher one is.
        report: The folder's `report.json`.
    """

    def __init__(self, searcher: Searcher) -> None:
        self._searcher = searcher
        self.report: dict[str, Any] = searcher.stored.report
        self.metric: str = self.report["metric"]
        self.dimension: int = self.report["dimension"]
        self.score = SCORES[self.metric][0]

    @property
    def nprobe(self) -> int | None:
        """The stored number of lists that a search scans, or `None` if the index has no lists."""
        return self._searcher.stored.shards[0].settings.nprobe or None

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
        """Find the nearest rows to each query.

        Args:
            queries: A (queries, d) array, one vector, a data frame, or one or more paths.
            k: The number of neighbours for each query, at most 1,048,576.
            nprobe: The number of lists to scan. More are slower and find more. The default is the
                stored number. An index with no lists scans every row and ignores it.
            ids: Find only the rows with these ids, given as a sequence, a set or the path of a
                list. Unknown ids are ignored. Unless `nprobe` is given, it grows as the limit
                narrows, and a query that still lacks neighbours is searched again in every list.
                Each call prepares the limit anew, so send many queries at once.
            column: The column or dataset that holds the queries, if there are several. If the index
                was built on a column for each dimension, a table's columns are matched by name.

        Returns:
            The `scores` and the `ids`, each of shape (queries, k).

        Raises:
            InputError: If a setting or a query cannot be used, as with the wrong dimension.
        """
        check_k(k)
        asked = SearchSettings.asked(nprobe)
        with keywords_of(Index.search):
            column = columns_as_built(self.report, queries, column)
            rows = open_queries(queries, self.dimension, column)
        searcher = self._searcher.limited(wanted_ids(ids, self.report))
        ranges = spans(rows.n, _QUERY_VALUES // rows.d)
        blocks = (read_queries(rows, span.start, span.stop, self.metric) for span in ranges)
        scores, numbers = joined([searcher.nearest(block, k, asked) for block in blocks], k)
        return Neighbours(scores, searcher.names.objects(numbers) if searcher.names else numbers)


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
