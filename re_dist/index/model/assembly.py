"""Between an `IndexModel` and FAISS's objects, whose order `layers.py` gives."""

from typing import Any

import faiss

from re_dist.index.model.factory import Factory
from re_dist.index.model.layers import Layers
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.model.trained import IndexModel
from re_dist.index.model.transforms.centring import Centring


def empty_index(model: IndexModel, settings: SearchSettings, *, maps_ids: bool) -> Any:
    factory = model.factory
    index = model.with_parts(coarse=factory.coarse.probing(settings)).new_core()
    if factory.lists:
        index.nprobe = settings.nprobe
    chain = [transform.to_faiss(d) for transform, d in factory.with_widths(model.d)]
    if factory.refine:
        base, chain = _behind(chain, index), []
        if factory.refine.LOSSLESS:
            index = faiss.IndexRefineFlat(base)
        else:
            index = faiss.IndexRefine(base, model.new_refiner())
        index.k_factor = settings.k_factor
    front = model.centring.to_faiss(model.d)
    if model.metric == "cosine":  # rows are scaled as they are read, and are never centred
        front = faiss.NormalizationTransform(model.d)
    index = _behind([front, *chain] if front else chain, index)
    return faiss.IndexIDMap(index) if maps_ids else index


def model_of(layers: Layers, factory: Factory, metric: str) -> IndexModel:
    fronts, centring = len(layers.transforms) - len(factory.transforms), Centring()
    if fronts and metric == "l2":
        centring = centring.from_faiss(layers.transforms[0])
    pairs = zip(factory.transforms, layers.transforms[fronts:], strict=True)
    trained = Factory(
        transforms=tuple(ours.from_faiss(theirs) for ours, theirs in pairs),
        coarse=factory.coarse.from_faiss(layers.core),
        codec=factory.codec.from_faiss(layers.core),
        refine=factory.refine and factory.refine.from_faiss(layers.vectors),
    )
    return IndexModel(trained, metric, layers.index.d, centring)


def _behind(transforms: list[Any], index: Any) -> Any:
    if transforms:
        index = faiss.IndexPreTransform(transforms[-1], index)
        for transform in transforms[-2::-1]:
            index.prepend_transform(transform)
    return index
