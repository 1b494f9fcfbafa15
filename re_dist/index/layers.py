"""Between an `IndexModel` and FAISS's objects. From the outside in, an index is

    ids (IndexIDMap) → normalising or centring → RFlat → rotation → the core, which holds the codes

and has only the layers that it needs.
"""

from dataclasses import dataclass, field, replace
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
    index, front, chain = _core(model, nprobe), [], []
    if model.metric == "cosine":
        front.append(faiss.NormalizationTransform(model.d))
    if model.centre is not None:
        front.append(_trained(faiss.CenteringTransform(model.d), "mean", model.centre))
    if model.rotation is not None:
        rotation = faiss.LinearTransform(*model.rotation.shape)
        chain.append(_trained(rotation, "A", model.rotation.T))
    if model.factory.refines:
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
    trained = replace(factory, codec=factory.codec.from_faiss(core))
    return IndexModel(trained, metric, layers.index.d, **parts)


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
    factory, metric = model.factory, faiss_metric(model.metric)
    d, quantiser = factory.dims or model.d, None
    if model.graph is not None:
        quantiser = faiss.deserialize_index(model.graph)
    elif factory.lists:
        quantiser = faiss.IndexFlat(d, metric)
        quantiser.add(model.centroids)
    core = factory.codec.to_faiss(d, metric, quantiser)
    if factory.lists:
        core.by_residual, core.nprobe = factory.by_residual, nprobe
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
