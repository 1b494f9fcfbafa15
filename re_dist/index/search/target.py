"""One shard, ready to be searched with settings that travel with each call."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import faiss
import numpy as np

from re_dist.index.model.layers import Layers, view
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.search import views

MISSING = -1
_MISSING_BYTES = np.int64(MISSING).tobytes()
_LEAST_PREFETCHED, _PREFETCH_THREADS = 64, 32
"""Threads read lists on disk ahead for so many queries. Starting them costs as much as ten."""

Found = tuple[np.ndarray, np.ndarray]
"""(n, k) float32 scores, best first, and FAISS's int64 ids."""


@dataclass(frozen=True)
class Target:
    """`ids` is the shard's id map. A `copy` of some rows stands in for its core.

    An index of a few rows, whose places `ids` then maps, may stand in for the `whole` shard.

    FAISS does not carry a selector through both an id map and a refinement, so the map is
    applied here, and a `selector` chooses among the labels that the core itself returns.
    """

    layers: Layers
    ids: np.ndarray | None = None
    selector: Any = None
    copy: Any = None
    whole: Any = None

    @classmethod
    def of(cls, layers: Layers) -> Self:
        if layers.id_map is None:
            return cls(layers)
        return cls(layers, view(layers.id_map.data(), layers.id_map.size()))

    def refining(self, places: np.ndarray) -> Self:
        """It compares a query with each of these rows, by the refinement's vectors alone."""
        ids = places if self.ids is None else self.ids[places]
        every = faiss.IDSelectorAll()  # keeps FAISS from a matrix product, which would round more
        return replace(self, ids=ids, selector=every, whole=views.refining(self.layers, places))

    def prepared(self, settings: SearchSettings) -> Callable[[np.ndarray, int], Found]:
        """Its search for the k nearest to some queries. Threads may share that."""
        index, parameters = self._with(settings)
        ids, worst, lists = self.ids, worst_score(self.layers), _on_disk(self.layers)

        def search(queries: np.ndarray, k: int) -> Found:
            if lists is None or len(queries) < _LEAST_PREFETCHED:
                scores, found = index.search(queries, k, params=parameters)
            else:
                with _prefetching(lists):
                    scores, found = index.search(queries, k, params=parameters)
            if _MISSING_BYTES not in found.tobytes():  # sooner done than any comparison by NumPy
                return scores, found if ids is None else ids[found]
            scores[missing := found == MISSING] = worst
            return scores, found if ids is None else np.where(missing, MISSING, ids[found])

        return search

    def _with(self, settings: SearchSettings) -> tuple[Any, Any]:
        """The FAISS index to search, and its parameters."""
        if self.whole is not None:
            return self.whole, faiss.SearchParameters(sel=self.selector)  # type: ignore[call-arg]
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
        index = layers.nested[self.ids is not None]
        return views.around(core, layers.nested) if core else index, outer


def worst_score(layers: Layers) -> np.float32:
    return np.float32(np.inf if layers.core.metric_type == faiss.METRIC_L2 else -np.inf)


def _on_disk(layers: Layers) -> Any:
    """The lists, if they have a file of their own. They are no longer read ahead."""
    lists: Any = faiss.downcast_InvertedLists(layers.core.invlists) if layers.has_lists else None
    if not hasattr(lists, "prefetch_nthread"):
        return None
    lists.prefetch_nthread = 0
    return lists


@contextmanager
def _prefetching(lists: Any) -> Iterator[None]:
    lists.prefetch_nthread = _PREFETCH_THREADS
    try:
        yield
    finally:
        lists.prefetch_nthread = 0
        lists.prefetch_lists(None, 0)  # ends the threads, which would crash a forked child
