"""Between an `IndexModel` and FAISS's objects, whose order `layers.py` gives."""

from dataclasses import replace
from typing import Any

import faiss
import numpy as np

from re_dist.index.model.factory import HADAMARD, LINKS, Factory
from re_dist.index.model.layers import GRAPH_SEARCH, Layers
from re_dist.index.model.trained import IndexModel, faiss_metric
from re_dist.vectors.search import one_thread

REFINED = 4
"""Refining re-ranks this many candidates for each result. At FAISS's 1 it only reorders them."""
MOST_CENTRED_BY_MATRIX = 4096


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
