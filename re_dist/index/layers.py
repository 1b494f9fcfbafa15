"""Between an `IndexModel` and FAISS's objects. From the outside in, an index is

    ids (IndexIDMap) → normalising or centring → RFlat → rotation → the core, which holds the codes

and has only the layers that it needs.
"""

from dataclasses import dataclass, field
from typing import Any

import faiss
import numpy as np

from re_dist.index.factory import LINKS, Factory
from re_dist.index.model import IndexModel
from re_dist.vectors.search import one_thread

GRAPH_SEARCH = 64
"""HNSW's efSearch. At FAISS's 16, many rows go to a list that is not their nearest."""
REFINED = 4
"""RFlat re-ranks this many candidates for each result. At FAISS's 1 it could only reorder them."""


@dataclass
class Layers:
    """Views into `index`, which owns them. `nested` runs from it to the core."""

    index: Any
    nested: list[Any] = field(default_factory=list)
    transforms: list[Any] = field(default_factory=list)
    id_map: Any = None
    vectors: Any = None

    def __post_init__(self) -> None:
        inner = self.index
        while inner is not None:
            layer, inner = faiss.downcast_index(inner), None
            self.nested.append(layer)
            if isinstance(layer, faiss.IndexIDMap):
                self.id_map, inner = layer.id_map, layer.index
            elif isinstance(layer, faiss.IndexRefine):
                self.vectors, inner = faiss.downcast_index(layer.refine_index), layer.base_index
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

    def sizes(self) -> np.ndarray:
        """The rows in each list. An index with no IVF counts as one list."""
        if not self.has_lists:
            return np.array([self.core.ntotal], np.int64)
        return np.array([self.core.get_list_size(i) for i in range(self.core.nlist)], np.int64)


def empty_index(model: IndexModel, nprobe: int, *, maps_ids: bool) -> Any:
    factory, parts = model.factory, model.parts
    index, front, chain = _core(model, nprobe), [], []
    if model.metric == "cosine":
        front.append(faiss.NormalizationTransform(model.d))
    if "centre" in parts:
        front.append(_trained(faiss.CenteringTransform(model.d), "mean", parts["centre"]))
    if factory.rotates:
        rotation = faiss.LinearTransform(*parts["rotation"].shape)
        chain.append(_trained(rotation, "A", parts["rotation"].T))
    if factory.refines:
        index, chain = faiss.IndexRefineFlat(_behind(chain, index)), []
        index.k_factor = REFINED
    index = _behind(front + chain, index)
    return faiss.IndexIDMap(index) if maps_ids else index


def model_of(layers: Layers, factory: Factory, metric: str) -> IndexModel:
    core, parts = layers.core, {}
    for transform in layers.transforms:
        if isinstance(transform, faiss.CenteringTransform):
            parts["centre"] = faiss.vector_to_array(transform.mean)
        elif isinstance(transform, faiss.LinearTransform):
            matrix = faiss.vector_to_array(transform.A).reshape(transform.d_out, transform.d_in)
            parts["rotation"] = np.ascontiguousarray(matrix.T)
    if factory.lists:
        parts["centroids"] = core.quantizer.reconstruct_n(0, core.nlist)
    if factory.graph:
        parts["graph"] = faiss.serialize_index(core.quantizer)
    if factory.codec == "SQ8":
        parts["ranges"] = faiss.vector_to_array(core.sq.trained).reshape(2, -1)
    if factory.codec == "PQ":
        words = faiss.vector_to_array(core.pq.centroids)
        parts["codebooks"] = words.reshape(factory.m, 2**factory.bits, -1)
    return IndexModel(factory, metric, layers.index.d, parts)


def link_centroids(centroids: np.ndarray, metric: str) -> np.ndarray:
    """The serialised HNSW index. Several threads could link it differently each time."""
    graph = faiss.IndexHNSWFlat(centroids.shape[1], LINKS, faiss_metric(metric))
    graph.hnsw.efSearch = GRAPH_SEARCH
    with one_thread():
        graph.add(centroids)
    return faiss.serialize_index(graph)


def faiss_metric(metric: str) -> int:
    return faiss.METRIC_L2 if metric == "l2" else faiss.METRIC_INNER_PRODUCT


def _core(model: IndexModel, nprobe: int) -> Any:
    factory, parts, metric = model.factory, model.parts, faiss_metric(model.metric)
    d = factory.dims or model.d
    core: Any
    if not factory.lists:
        kind = faiss.IndexPQFastScan if factory.fast_scan else faiss.IndexPQ
        core = kind(d, factory.m, factory.bits, metric)
    else:
        if factory.graph:
            quantiser = faiss.deserialize_index(parts["graph"])
        else:
            quantiser = faiss.IndexFlat(d, metric)
            quantiser.add(parts["centroids"])
        coarse = (quantiser, d, factory.lists)
        if factory.codec == "Flat":
            core = faiss.IndexIVFFlat(*coarse, metric)
        elif factory.codec == "SQ8":
            core = faiss.IndexIVFScalarQuantizer(*coarse, faiss.ScalarQuantizer.QT_8bit, metric)
            faiss.copy_array_to_vector(parts["ranges"].reshape(-1), core.sq.trained)
        else:
            listed = faiss.IndexIVFPQFastScan if factory.fast_scan else faiss.IndexIVFPQ
            core = listed(*coarse, factory.m, factory.bits, metric)
        core.by_residual, core.nprobe = factory.by_residual, nprobe
    if factory.codec == "PQ":
        faiss.copy_array_to_vector(parts["codebooks"].reshape(-1), core.pq.centroids)
    core.is_trained = True
    return core


def _trained(transform: Any, name: str, values: np.ndarray) -> Any:
    faiss.copy_array_to_vector(values.reshape(-1), getattr(transform, name))
    transform.is_trained = True
    return transform


def _behind(transforms: list[Any], index: Any) -> Any:
    if transforms:
        index = faiss.IndexPreTransform(transforms[-1], index)
        for transform in transforms[-2::-1]:
            index.prepend_transform(transform)
    return index
