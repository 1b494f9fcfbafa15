"""One shard, ready to be searched with settings that travel with each call."""

from dataclasses import dataclass
from typing import Any, Self

import faiss
import numpy as np

from re_dist.index.model.layers import Layers, view
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.search import views

MISSING = -1

Found = tuple[np.ndarray, np.ndarray]
"""(n, k) float32 scores, best first, and FAISS's int64 ids."""


@dataclass(frozen=True)
class Target:
    """`ids` is the shard's id map. A `copy` of some rows stands in for its core.

    FAISS does not carry a selector through both an id map and a refinement, so the map is
    applied here, and a `selector` chooses among the labels that the core itself returns.
    """

    layers: Layers
    ids: np.ndarray | None = None
    selector: Any = None
    copy: Any = None

    @classmethod
    def of(cls, layers: Layers) -> Self:
        if layers.id_map is None:
            return cls(layers)
        return cls(layers, view(layers.id_map.data(), layers.id_map.size()))

    def search(self, queries: np.ndarray, k: int, settings: SearchSettings) -> Found:
        layers, core = self.layers, self.copy
        parameters: Any = None  # some indexes refuse even empty parameters
        if not views.takes_nprobe(layers.core):
            core = views.probing(core or layers.core, settings.nprobe)
            if layers.graph and settings.ef_search > layers.graph.hnsw.efSearch:
                core.quantizer = layers.graph.storage  # it takes no efSearch either
        elif layers.has_lists:
            parameters, coarse = faiss.SearchParametersIVF(), layers.coarse_parameters(settings)
            parameters.nprobe, parameters.quantizer_params = settings.nprobe, coarse
        if self.selector is not None:
            parameters = parameters or faiss.SearchParameters()
            parameters.sel = self.selector
        outer = parameters
        if layers.refinement:
            outer = faiss.IndexRefineSearchParameters()
            outer.k_factor, outer.base_index_params = settings.k_factor, parameters
        index = views.around(core, layers) if core else layers.nested[self.ids is not None]
        scores, found = index.search(queries, k, params=outer)
        if layers.has_lists:  # ends the threads that read lists, which would crash a forked child
            layers.core.invlists.prefetch_lists(None, 0)
        if self.ids is None:
            return scores, found
        return scores, np.where(found == MISSING, MISSING, self.ids[found])
