"""A search of files of queries, checked before any of it runs, and its results in this process."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.common.threads import spans
from re_dist.index.inputs.searchable import SearchableRows
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.search.queries import read_queries, require_dimension
from re_dist.index.search.searcher import Searcher, check_k
from re_dist.io.rows import Rows
from re_dist.io.storage import Location
from re_dist.io.subset import without
from re_dist.vectors.metric import on_metric
from re_dist.vectors.search import faiss_threads

_VALUES_AT_ONCE = 1 << 18  # of queries or of results; more search faster, and print later


@dataclass(frozen=True)
class Request:
    """`report` is the index's. With `ids`, which `wanted_ids` gives, only those can be found."""

    folder: Location
    report: dict[str, Any]
    queries: Rows
    k: int
    asked: SearchSettings
    ids: pa.Array | None = None
    skip_invalid: bool = False

    def __post_init__(self) -> None:
        check_k(self.k)
        require_dimension(self.queries, self.report["dimension"])

    def results(self, threads: int) -> Iterator[dict[str, pa.Array]]:
        """The columns of a few queries at a time."""
        rows, metric = self.queries, self.report["metric"]
        size = max(1, _VALUES_AT_ONCE // max(rows.d, self.k))
        if self.skip_invalid:
            checked = on_metric(SearchableRows(rows), metric)
            invalid = [checked.invalid(span.start, span.stop) for span in spans(rows.n, size)]
            rows = without(rows, np.concatenate(invalid))
        searcher = Searcher.open(self.folder).limited(self.ids)
        search = searcher.prepared(self.asked)
        with faiss_threads(threads):
            for span in spans(rows.n, size):
                queries = read_queries(rows, span.start, span.stop, metric)
                found = search.nearest(queries, self.k)
                yield searcher.as_columns(rows.ids(span.start, span.stop), *found)
