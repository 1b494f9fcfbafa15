"""Between an `IndexModel` and FAISS's objects. From the outside in, an index is

    ids (IndexIDMap) → normalising or centring → refining → rotation → the core

and has only the layers that it needs. The core holds the codes.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import faiss
import numpy as np

from re_dist.index.factory import HADAMARD, LINKS, Factory
from re_dist.index.model import IndexModel, faiss_metric
from re_dist.vectors.search import one_thread

GRAPH_SEARCH = 64
"""HNSW's efSearch. At FAISS's 16, many rows go to a list that is not their nearest."""
REFINED = 4
"""Refining re-ranks this many candidates for each result. At FAISS's 1 it only reorders them."""
MOST_CENTRED_BY_MATRIX = 4096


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

    def scanned(self, queries: np.ndarray, nprobe: int, sizes: np.ndarray) -> np.ndarray:
        """How many codes each query is compared with, if the lists have these `sizes`."""
        counts, sizes = [], np.append(sizes, 0)  # a list that is not found is −1
        for points in np.array_split(queries, 1 + len(queries) * nprobe // 10**7):
            for transform in self.transforms:
                points = transform.apply(points)
            counts.append(sizes[self.core.quantizer.assign(points, nprobe)].sum(axis=1))
        return np.concatenate(counts)


def empty_index(model: IndexModel, nprobe: int, *, maps_ids: bool) -> Any:
    index, front, chain = model.new_core(), [], []
    if model.factory.lists:
        index.nprobe = nprobe
    if model.metric == "cosine":
        front.append(faiss.NormalizationTransform(model.d))
    if model.centre is not None:
        front.append(_centring(model.centre))
    if model.factory.rotation == HADAMARD:
        chain.append(faiss.HadamardRotation(model.d))
    elif model.rotation is not None:
        chain.append(_trained(faiss.LinearTransform(*model.rotation.shape), A=model.rotation.T))
    if model.factory.refine:
        base, chain = _behind(chain, index), []
        lossless = model.factory.refine.LOSSLESS
        index = (
            faiss.IndexRefineFlat(base)
            if lossless
            else faiss.IndexRefine(base, model.new_refiner())
        )
        index.k_factor = REFINED
    index = _behind(front + chain, index)
    return faiss.IndexIDMap(index) if maps_ids else index


def model_of(layers: Layers, factory: Factory, metric: str) -> IndexModel:
    core, parts = layers.core, {}
    for transform in layers.transforms:
        if isinstance(transform, faiss.CenteringTransform):
            parts["centre"] = faiss.vector_to_array(transform.mean)
        elif isinstance(transform, faiss.LinearTransform) and transform.have_bias:
            parts["centre"] = -faiss.vector_to_array(transform.b)
        elif isinstance(transform, faiss.LinearTransform):
            matrix = faiss.vector_to_array(transform.A).reshape(transform.d_out, transform.d_in)
            parts["rotation"] = np.ascontiguousarray(matrix.T)
    if factory.lists:
        parts["centroids"] = core.quantizer.reconstruct_n(0, core.nlist)
    if factory.graph:
        parts["graph"] = faiss.serialize_index(core.quantizer)
    refine = factory.refine and factory.refine.from_faiss(layers.vectors)
    trained = replace(factory, codec=factory.codec.from_faiss(core), refine=refine)
    return IndexModel(trained, metric, layers.index.d, **parts)


def link_centroids(centroids: np.ndarray, metric: str) -> np.ndarray:
    """The serialised HNSW index. Several threads could link it differently each time."""
    graph = faiss.IndexHNSWFlat(centroids.shape[1], LINKS, faiss_metric(metric))
    graph.hnsw.efSearch = GRAPH_SEARCH
    with one_thread():
        graph.add(centroids)
    return faiss.serialize_index(graph)


def _centring(centre: np.ndarray) -> Any:
    """FAISS cannot clone its own centring, so it is a matrix wherever one is small enough."""
    d = len(centre)
    if d > MOST_CENTRED_BY_MATRIX:
        return _trained(faiss.CenteringTransform(d), mean=centre)
    return _trained(faiss.LinearTransform(d, d, True), A=np.eye(d, dtype=np.float32), b=-centre)


def _trained(transform: Any, **arrays: np.ndarray) -> Any:
    for name, values in arrays.items():
        faiss.copy_array_to_vector(values.reshape(-1), getattr(transform, name))
    transform.is_trained = True
    return transform


def _behind(transforms: list[Any], index: Any) -> Any:
    if transforms:
        index = faiss.IndexPreTransform(transforms[-1], index)
        for transform in transforms[-2::-1]:
            index.prepend_transform(transform)
    return index
