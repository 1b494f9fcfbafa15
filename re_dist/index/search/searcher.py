"""An opened index with its users' ids: what Python, the command and its workers search."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, Self

import numpy as np
import pyarrow as pa

from re_dist.common.checks import require_whole
from re_dist.index.folder.ids import ID_MAP, STRINGS, among
from re_dist.index.folder.mapped import held_ids
from re_dist.index.folder.stored import Folder, StoredIndex, numbering_of, open_stored
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.search.limit import Limit
from re_dist.index.search.names import Names
from re_dist.index.search.nearest import Search
from re_dist.index.search.places import Places, ascending
from re_dist.index.search.target import MISSING
from re_dist.io.ids import read_ids
from re_dist.io.storage import Location

MOST_NEIGHBOURS = 1 << 20
SCORES = {
    "l2": ("distance", "squared Euclidean distances, so lower is nearer"),
    "ip": ("similarity", "inner products, so higher is nearer"),
    "cosine": ("similarity", "cosine similarities, so higher is nearer"),
}
"""By metric: what a score is, in a word and in full."""


@dataclass(frozen=True)
class Searcher:
    stored: StoredIndex
    names: Names | None
    places: list[Places]
    limit: Limit | None = None

    @classmethod
    def open(cls, folder: Folder, *, check: bool = True) -> Self:
        stored = open_stored(folder, check=check)
        places = [Places(shard, len(stored.shards)) for shard in stored.shards]
        if stored.id_map is None:
            return cls(stored, None, places)
        count = numbering_of(stored.report).held
        return cls(stored, Names(stored.id_map, count, Location.parse(folder) / ID_MAP), places)

    def limited(self, ids: pa.Array | None) -> Self:
        """`ids` come from `wanted_ids`."""
        return (
            self if ids is None else replace(self, limit=Limit.of(self.places, self.numbers(ids)))
        )

    def numbers(self, ids: pa.Array) -> np.ndarray:
        """FAISS's ids for the user's, in ascending order, but for those outside the limit."""
        numbers = ascending(ids.to_numpy() if self.names is None else self.names.numbers(ids))
        return numbers if self.limit is None else numbers[among(numbers, self.limit.wanted)]

    @cached_property
    def rows(self) -> int:
        """The number that can be found."""
        if self.limit is None:
            return self.stored.report["rows"]
        batches = chain.from_iterable(map(held_ids, self.stored.shards))
        return sum(int(among(ids, self.limit.wanted).sum()) for ids in batches)

    def prepared(self, asked: SearchSettings) -> Search:
        return Search(self.stored.shards, asked, self.limit)

    def own_ids(self, numbers: np.ndarray) -> pa.Array:
        """The user's ids for FAISS's, flat, with null for a missing one."""
        numbers = numbers.reshape(-1)
        if self.names is None:
            return pa.array(numbers, mask=numbers == MISSING)
        return self.names.strings(numbers)

    def as_columns(
        self, queries: pa.Array, scores: np.ndarray, numbers: np.ndarray
    ) -> dict[str, pa.Array]:
        """A row for each of the (n, k) results, under the queries' ids. Ranks count from 1."""
        n, k = numbers.shape
        return {
            "query": queries.take(np.repeat(np.arange(n), k)),
            "rank": pa.array(np.tile(np.arange(1, k + 1, dtype=np.int32), n)),
            "id": self.own_ids(numbers),
            "score": pa.array(scores.reshape(-1), mask=(numbers == MISSING).reshape(-1)),
        }


def check_k(k: int) -> None:
    require_whole("k", k, 1, MOST_NEIGHBOURS)


def wanted_ids(source: Any, report: dict[str, Any]) -> pa.Array | None:
    """A list of ids, if there is one, in the type of the index's own."""
    if source is None:
        return None
    if not report["rows"] and report["ids"] != STRINGS:  # an empty index may yet take either type
        return pa.array([], pa.int64())
    return read_ids(source, text=report["ids"] == STRINGS)
