"""The user's queries: read, checked, and split into those to train on and those held back."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from re_dist.common.bfloat16 import widened
from re_dist.engine.session import Report
from re_dist.errors import Arg, InputError
from re_dist.index.evaluate.measure import HELD_BACK
from re_dist.index.inputs.searchable import SearchableRows
from re_dist.index.inputs.sources import Source
from re_dist.index.search.queries import column_of_queries, require_dimension
from re_dist.io.rows import Rows
from re_dist.io.subset import sample_of
from re_dist.vectors.metric import on_metric
from re_dist.vectors.refill import distinct

LEAST_QUERIES = 100
"""A quarter are held back, and fewer than 25 cannot tell one index from another."""
MOST_QUERIES = 1 << 15
"""A larger file is sampled. The driver holds them, and each costs a full search."""


@dataclass(frozen=True)
class GivenQueries:
    """Those of `rows` that are used, as float32, and under cosine with unit length."""

    rows: Rows
    training: np.ndarray
    held_back: np.ndarray

    @classmethod
    def read(cls, data: Any, source: Source, index: Report, seed: int) -> Self:
        """For an `index` of this `source`. A repeated query counts once, so none is in both."""
        rows = _opened(data, source, index)
        require_dimension(rows, index["dimension"])
        some = on_metric(sample_of(SearchableRows(rows), MOST_QUERIES, seed), index["metric"])
        queries = distinct(widened(some.read(0, some.n)).astype(np.float32))
        if len(queries) < LEAST_QUERIES:
            raise InputError(
                f"there are {len(queries):,} different queries, and training needs {LEAST_QUERIES}",
                "give more",
                "leave out " + Arg("queries"),
            )
        queries = np.random.default_rng([seed, 7]).permutation(queries)
        held_back, training = np.split(queries, [min(HELD_BACK, len(queries) // 4)])
        return cls(rows, training, held_back)

    def describe(self) -> Report:
        counts = {"trained_on": len(self.training), "held_back": len(self.held_back)}
        return {"input": self.rows.describe(), **counts}


def _opened(data: Any, source: Source, index: Report) -> Rows:
    """By the input's column if they have it, as they may be in another format."""
    own = Source(data, column_of_queries(data, None), header=source.header, decimal=source.decimal)
    if own.column is None:
        with suppress(InputError):
            return replace(own, column=source.column).as_built(index).open(need_ids=False)
    return own.open(need_ids=False)
