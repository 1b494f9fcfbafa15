"""One shard, ready to be searched with settings that travel with each call."""

from dataclasses import dataclass
from typing import Any, Self

import faiss
import numpy as np

from re_dist.index.model.layers import Layers, view
from re_dist.index.search import views as twins

MISSING = -1

Found = tuple[np.ndarray, np.ndarray]
"""(n, k) float32 scores, best first, and FAISS's int64 ids."""


@dataclass(frozen=True)
class Target:
    """`ids` is the shard's id map. A `twin` stands in for its core, and borrows from `layers`.

    FAISS does not carry a selector through both an id map and a refinement, so the map is
    applied here, and a `selector` chooses among the labels that the core itself returns.
    """

    layers: Layers
    ids: np.ndarray | None = None
    selector: Any = None
    twin: Any = None

    @classmethod
    def of(cls, layers: Layers) -> Self:
        if layers.id_map is None:
            return cls(layers)
        return cls(layers, view(layers.id_map.data(), layers.id_map.size()))

    def search(self, queries: np.ndarray, k: int, nprobe: int) -> Found:
        layers, twin, graph = self.layers, self.twin, self.layers.graph_settings(nprobe)
        inner: Any = None  # some indexes refuse even empty parameters
        if not twins.takes_nprobe(layers.core):
            twin = twins.probing(twin or layers.core, nprobe)
            if graph and graph.efSearch > layers.graph.hnsw.efSearch:
                twin.quantizer = layers.graph.storage  # it takes no efSearch either
        elif layers.has_lists:
            inner = faiss.SearchParametersIVF()
            inner.nprobe, inner.quantizer_params = nprobe, graph
        if self.selector is not None:
            inner = inner or faiss.SearchParameters()
            inner.sel = self.selector
        outer = inner
        for layer in layers.nested:
            if isinstance(layer, faiss.IndexRefine):
                outer = faiss.IndexRefineSearchParameters()
                outer.k_factor, outer.base_index_params = layer.k_factor, inner
        index = twins.around(twin, layers) if twin else layers.nested[self.ids is not None]
        scores, found = index.search(queries, k, params=outer)
        if layers.has_lists:  # ends the threads that read lists, which would crash a forked child
            layers.core.invlists.prefetch_lists(None, 0)
        if self.ids is None:
            return scores, found
        return scores, np.where(found == MISSING, MISSING, self.ids[found])
