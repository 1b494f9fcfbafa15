"""The parts of a FAISS index. From the outside in, an index is

    ids (IndexIDMap) → normalising or centring → refining → rotation → the core

and has only the layers that it needs. The core holds the codes.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import faiss
import numpy as np

from re_dist.index.model.search_settings import SearchSettings

_CENTROIDS_CHECKED = 512  # more find a smaller tight group, and delay the first large batch
_MOST_ROUNDING = 1e-3  # of the squared distance between neighbouring centroids


@dataclass
class Layers:
    """Views into `index`, which owns them. `nested` runs from it to the core."""

    index: Any
    nested: list[Any] = field(default_factory=list)
    transforms: list[Any] = field(default_factory=list)
    id_map: Any = None
    refinement: Any = None
    vectors: Any = None

    def __post_init__(self) -> None:
        inner = self.index
        while inner is not None:
            layer, inner = faiss.downcast_index(inner), None
            self.nested.append(layer)
            if isinstance(layer, faiss.IndexIDMap):
                self.id_map, inner = layer.id_map, layer.index
            elif isinstance(layer, faiss.IndexRefine):
                self.refinement, inner = layer, layer.base_index
                self.vectors = faiss.downcast_index(layer.refine_index)
            elif isinstance(layer, faiss.IndexPreTransform):
                chain, inner = layer.chain, layer.index
                steps = (chain.at(i) for i in range(chain.size()))
                self.transforms += map(faiss.downcast_VectorTransform, steps)

    @property
    def core(self) -> Any:
        return self.nested[-1]

    @property
    def has_lists(self) -> bool:
        return isinstance(self.core, faiss.IndexIVF)

    @property
    def finds_positions(self) -> bool:
        """Whether it stores no ids, so that a search returns the places of rows."""
        return self.id_map is None and (self.vectors is not None or not self.has_lists)

    @cached_property
    def graph(self) -> Any:
        """The HNSW index that finds the lists, if one does."""
        quantiser = faiss.downcast_index(self.core.quantizer) if self.has_lists else None
        return quantiser if isinstance(quantiser, faiss.IndexHNSW) else None

    @property
    def lists(self) -> int:
        return self.core.nlist if self.has_lists else 0

    @property
    def settings(self) -> SearchSettings:
        """The search settings that the index stores."""
        nprobe = self.core.nprobe if self.has_lists else 0
        ef_search = max(self.graph.hnsw.efSearch, nprobe) if self.graph else 0
        return SearchSettings(nprobe, ef_search, self.refinement.k_factor if self.refinement else 0)

    def coarse_parameters(self, settings: SearchSettings) -> Any:
        """FAISS's parameters for the search that finds a query's lists, if it takes any."""
        if self.graph is None:
            return None
        parameters = faiss.SearchParametersHNSW()
        parameters.efSearch = settings.ef_search
        return parameters

    @cached_property
    def needs_small_batches(self) -> bool:
        """Whether FAISS would choose wrong lists for a large batch of queries.

        It then computes ‖x‖² − 2x·c + ‖c‖², whose rounding drowns the distances within a tight
        group that lies far from the origin.
        """
        core = self.core
        if not self.has_lists or self.graph or core.metric_type != faiss.METRIC_L2:
            return False
        checked = np.arange(0, core.nlist, -(-core.nlist // _CENTROIDS_CHECKED))
        centroids = core.quantizer.reconstruct_batch(checked)
        gaps = [core.quantizer.search(some, 2)[0][:, 1] for some in small_batches(centroids)]
        rounding = 4 * np.finfo(np.float32).eps * np.square(centroids).sum(axis=1)
        return bool((rounding > _MOST_ROUNDING * np.concatenate(gaps)).any())

    def list_ids(self, number: int) -> np.ndarray:
        """The labels that the core returns for the rows of a list."""
        size = self.core.get_list_size(number)
        return view(self.core.invlists.get_ids(number), size) if size else np.empty(0, np.int64)

    def sizes(self) -> np.ndarray:
        """The rows in each list. An index with no IVF counts as one list."""
        if not self.has_lists:
            return np.array([self.core.ntotal], np.int64)
        return np.array([self.core.get_list_size(i) for i in range(self.core.nlist)], np.int64)

    def recount(self) -> None:
        """FAISS 1.11's remove_ids takes rows out of fast-scan lists, and still counts them."""
        if isinstance(self.core, faiss.IndexIVFFastScan):
            lists: Any = self.core.invlists
            for layer in self.nested:
                layer.ntotal = min(layer.ntotal, lists.compute_ntotal())

    def scanned(
        self, queries: np.ndarray, settings: SearchSettings, sizes: np.ndarray
    ) -> np.ndarray:
        """How many codes each query is compared with, if the lists have these `sizes`."""
        counts, sizes = [], np.append(sizes, 0)  # a list that is not found is −1
        nprobe, parameters = settings.nprobe, self.coarse_parameters(settings)
        for points in np.array_split(queries, 1 + len(queries) * nprobe // 10**7):
            for transform in self.transforms:
                points = transform.apply(points)
            for some in small_batches(points) if self.needs_small_batches else [points]:
                lists = self.core.quantizer.search(some, nprobe, params=parameters)[1]
                counts.append(sizes[lists].sum(axis=1))
        return np.concatenate(counts)


def small_batch(d: int) -> int:
    """The most queries whose distances FAISS takes directly, by its old rule and by its new."""
    return max(1, min(19, 127_999 // d))


def small_batches(points: np.ndarray) -> list[np.ndarray]:
    return np.array_split(points, -(-len(points) // small_batch(points.shape[1])))


def view(pointer: Any, count: int) -> np.ndarray:
    """FAISS's own memory, which lasts as long as its index does."""
    return faiss.rev_swig_ptr(pointer, int(count))
