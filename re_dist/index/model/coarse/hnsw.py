"""`IVFn_HNSW32`: rows and queries find their lists through a graph of the centroids."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import faiss
import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.index.model.coarse.flat import FlatLists
from re_dist.index.model.coarse.protocol import Assigner
from re_dist.index.model.part import faiss_metric, trained_array
from re_dist.index.model.queries import QuerySample
from re_dist.index.model.search_settings import EF_SEARCH, SearchSettings
from re_dist.vectors.search import one_thread

LINKS = 32
"""Neighbours of a centroid in the graph."""
_SUFFIX = f"_HNSW{LINKS}"


@dataclass(frozen=True)
class GraphLists(FlatLists):
    """`graph` is the HNSW index, as FAISS serialises it. Until it is linked, the lists are flat.

    Where rows do not join lists as queries probe them, they walk a `row_graph` of their own.
    """

    USAGE = f"IVFn may be IVFn{_SUFFIX}"
    CHOSEN_FROM = 1 << 15  # from here on, its missed lists cost less than comparing every centroid

    graph: np.ndarray = trained_array()
    row_graph: np.ndarray = trained_array()

    @classmethod
    def parse(cls, text: str) -> Self | None:
        return super().parse(text.removesuffix(_SUFFIX)) if text.endswith(_SUFFIX) else None

    def __str__(self) -> str:
        return super().__str__() + _SUFFIX

    def finished(self, metric: str, queries: Callable[[], QuerySample]) -> Self:
        lists = replace(self, graph=_linked(self.centroids, metric))
        if self.scaling is None and self.means is None:
            return lists
        return replace(lists, row_graph=_linked(self.as_joined(self.joined, metric), "l2"))

    def encoder_arrays(self) -> Arrays:
        own = {} if self.row_graph is None else {"row_graph": self.row_graph}
        return super().encoder_arrays() | own

    def assigner(self, metric: str) -> Assigner:
        if self.row_graph is not None:
            graph = faiss.deserialize_index(self.row_graph)
            return lambda points: _walk(graph, self.as_joined(points, metric))
        return super().assigner(metric) if self.graph is None else partial(_walk, self._index)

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


def _linked(centroids: np.ndarray, metric: str) -> np.ndarray:
    graph = faiss.IndexHNSWFlat(centroids.shape[1], LINKS, faiss_metric(metric))
    graph.hnsw.efSearch = EF_SEARCH
    with one_thread():  # several could link it differently each time
        graph.add(centroids)
    return faiss.serialize_index(graph)


def _walk(graph: Any, points: np.ndarray) -> np.ndarray:
    with one_thread():
        return graph.assign(points, 1)[:, 0].astype(np.int32)
