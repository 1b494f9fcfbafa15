"""`IVFn_HNSW32`: queries find their lists through a graph of the centroids."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import faiss
import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.common.threads import each, spans
from re_dist.index.model.coarse.flat import FlatLists
from re_dist.index.model.coarse.protocol import Assigner
from re_dist.index.model.part import faiss_metric, trained_array
from re_dist.index.model.queries import QuerySample
from re_dist.index.model.search_settings import EF_SEARCH, SearchSettings
from re_dist.vectors.cells import LEAST_IN_CELLS, CellSearch
from re_dist.vectors.search import one_thread

LINKS = 32
"""Neighbours of a centroid in the graph."""
HASTY_EF_SEARCH = 16
"""Seeks the hidden lists. A longer walk takes more time, and spares a few rows theirs."""
_SUFFIX = f"_HNSW{LINKS}"


@dataclass(frozen=True)
class GraphLists(FlatLists):
    """`graph` is the HNSW index, as FAISS serialises it. Until it is linked, the lists are flat.

    Rows come in blocks, so among very many lists a search in cells is quicker than the graph. But
    queries would miss a row in a `hidden` list, which a walk to its own centroid does not find.
    Such rows walk the graph, and all rows do where no such lists were sought.
    """

    USAGE = f"IVFn may be IVFn{_SUFFIX}"
    CHOSEN_FROM = 1 << 15  # from here on, its missed lists cost less than comparing every centroid

    graph: np.ndarray = trained_array()
    hidden: np.ndarray = trained_array(stored_as="hidden_lists")

    @classmethod
    def parse(cls, text: str) -> Self | None:
        return super().parse(text.removesuffix(_SUFFIX)) if text.endswith(_SUFFIX) else None

    def __str__(self) -> str:
        return super().__str__() + _SUFFIX

    def finished(self, metric: str, queries: Callable[[], QuerySample]) -> Self:
        graph = faiss.IndexHNSWFlat(self.centroids.shape[1], LINKS, faiss_metric(metric))
        graph.hnsw.efSearch = EF_SEARCH
        with one_thread():  # several could link it differently each time
            graph.add(self.centroids)
        lists = replace(self, graph=faiss.serialize_index(graph))
        if self.lists < LEAST_IN_CELLS or not self.joined_as_probed:
            return lists
        graph.hnsw.efSearch = HASTY_EF_SEARCH
        found = each(lambda span: _walk(graph, self.centroids[span]), spans(self.lists, 1024))
        return replace(lists, hidden=np.concatenate(found) != np.arange(self.lists))

    def encoder_arrays(self) -> Arrays:
        own = {} if self.hidden is None else {"hidden_lists": self.hidden}
        return super().encoder_arrays() | own

    def assigner(self, metric: str) -> Assigner:
        if self.graph is not None and self.hidden is None and self.joined_as_probed:
            return partial(_walk, self._index)
        if self.lists < LEAST_IN_CELLS:
            return super().assigner(metric)
        search = CellSearch(self.as_joined(self.joined, metric))

        def assign(points: np.ndarray) -> np.ndarray:
            lists = search(self.as_joined(points, metric))
            if self.hidden is not None and (lost := self.hidden[lists]).any():
                lists[lost] = _walk(self._index, points[lost])
            return lists

        return assign

    def to_faiss(self, metric: str) -> Any:
        return super().to_faiss(metric) if self.graph is None else self._index

    def from_faiss(self, core: Any) -> Self:
        return replace(super().from_faiss(core), graph=faiss.serialize_index(core.quantizer))

    def probing(self, settings: SearchSettings) -> Self:
        if self.graph is None:
            return self
        graph: Any = faiss.deserialize_index(self.graph)
        graph.hnsw.efSearch = settings.ef_search
        return replace(self, graph=faiss.serialize_index(graph))

    def list_bytes(self, d: int) -> int:
        return 4 * d + 9 * LINKS

    def search_work(self, d: int, settings: SearchSettings) -> float:
        return (10 + max(settings.ef_search, settings.nprobe)) * (600 + 1.3 * d)

    @cached_property
    def _index(self) -> Any:
        return faiss.deserialize_index(self.graph)


def _walk(graph: Any, points: np.ndarray) -> np.ndarray:
    with one_thread():
        return graph.assign(points, 1)[:, 0].astype(np.int32)
