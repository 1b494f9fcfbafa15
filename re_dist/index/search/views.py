"""Stand-ins for the indexes to which FAISS gives no selector, or no nprobe, with a search.

A stand-in borrows the trained parts of a core, so it is cheap to make and gives the same scores.
"""

from operator import attrgetter
from typing import Any

import faiss
import numpy as np

from re_dist.common.threads import spans
from re_dist.index.folder.blocks import Blocks
from re_dist.index.folder.ids import among
from re_dist.index.model.layers import Layers, view
from re_dist.index.model.versions import installed

_ROWS_AT_ONCE = 1 << 20  # whole blocks of fast scan; more take fewer calls, and more memory
_ARGUMENTS: dict[Any, str] = {
    faiss.IndexPQ: "d pq.M pq.nbits metric_type",
    faiss.IndexPQFastScan: "d pq.M pq.nbits metric_type bbs",
    faiss.IndexAdditiveQuantizer: "d aq metric_type",
    faiss.IndexAdditiveQuantizerFastScan: "aq metric_type bbs",
    faiss.IndexIVFAdditiveQuantizer: "aq quantizer d nlist metric_type",
    faiss.IndexIVFAdditiveQuantizerFastScan: "quantizer aq d nlist metric_type bbs",
}
"""The cores that refuse a selector in some FAISS, and which of their fields construct another."""
_OWN_NPROBE: tuple[Any, ...] = (faiss.IndexIVFAdditiveQuantizerFastScan,)
if installed() < (1, 16):  # 1.11 loses rows when a search names more lists than the index does
    _ARGUMENTS[faiss.IndexIVFPQFastScan] = "quantizer d nlist pq.M pq.nbits metric_type bbs"
    _OWN_NPROBE += (faiss.IndexIVFPQFastScan,)
_BORROWED = (
    *("pq", "code_size", "by_residual", "rescale_norm", "norm_scale", "is_trained"),
    *("use_precomputed_table", "precomputed_table"),
)


def takes_selector(core: Any) -> bool:
    return not isinstance(core, tuple(_ARGUMENTS))


def takes_nprobe(core: Any) -> bool:
    return not isinstance(core, _OWN_NPROBE)


def probing(core: Any, nprobe: int) -> Any:
    """A view of the core's own lists, with another nprobe."""
    other = _empty(core)
    other.replace_invlists(core.invlists, False)
    other.ntotal, other.nprobe = core.ntotal, nprobe
    return other


def holding(layers: Layers, labels: np.ndarray) -> Any:
    """A copy of the rows for which the core returns `labels`, which ascend."""
    core = layers.core
    other, blocks = _empty(core), Blocks(core.code_size, core)
    if hasattr(core, "invlists"):
        for number in range(core.nlist):
            ids = layers.list_ids(number)
            if len(places := _places_of(ids, labels)):
                codes = blocks.pack(picked(blocks, core.invlists.get_codes(number), places))
                ids = ids[places]
                other.invlists.add_entries(number, len(ids), *map(faiss.swig_ptr, (ids, codes)))
                other.ntotal += len(ids)
        return other
    labelled = faiss.IndexIDMap(other)
    if len(labels := labels[(labels >= 0) & (labels < core.ntotal)]):
        codes = blocks.pack(picked(blocks, core.codes.data(), labels))
        other.codes.resize(len(codes))
        view(other.codes.data(), len(codes))[:] = codes
        faiss.copy_array_to_vector(labels, labelled.id_map)
        other.ntotal = labelled.ntotal = len(labels)
        if blocks.rows > 1:
            other.ntotal2 = len(codes) // core.code_size
    return labelled


def refining(layers: Layers, places: np.ndarray) -> Any:
    """An index of the refinement's vectors at these places, which has no first stage."""
    vectors = layers.vectors
    if isinstance(vectors, faiss.IndexFlat):
        other: Any = faiss.IndexFlat(vectors.d, vectors.metric_type)
    else:
        other = faiss.IndexScalarQuantizer(vectors.d, vectors.sq.qtype, vectors.metric_type)
        other.sq, other.is_trained = vectors.sq, True
    codes = view(vectors.codes.data(), vectors.codes.size()).reshape(-1, vectors.code_size)
    other.add_sa_codes(codes[places])
    return around(other, layers.nested[: layers.nested.index(layers.refinement)])


def around(index: Any, nested: list[Any]) -> Any:
    """The transforms and refinement among some layers, borrowed, with `index` for their core."""
    for layer in reversed(nested):
        if isinstance(layer, faiss.IndexPreTransform):
            index = faiss.IndexPreTransform(index)
            for step in reversed(range(layer.chain.size())):
                index.prepend_transform(layer.chain.at(step))
        elif isinstance(layer, faiss.IndexRefine):
            index.ntotal = layer.ntotal  # a refinement insists on it
            index = faiss.IndexRefine(index, layer.refine_index)
    return index


def _places_of(ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where `ids` holds one of the `wanted`, which ascend."""
    found = [np.empty(0, np.int64)]
    for span in spans(len(ids) if len(wanted) else 0, _ROWS_AT_ONCE):
        found.append(span.start + np.flatnonzero(among(ids[span], wanted)))
    return np.concatenate(found)


def _empty(core: Any) -> Any:
    kind = next(kind for kind in _ARGUMENTS if isinstance(core, kind))
    other = kind(*(attrgetter(name)(core) for name in _ARGUMENTS[kind].split()))
    for name in _BORROWED:
        if hasattr(core, name):
            setattr(other, name, getattr(core, name))
    if hasattr(core, "invlists"):
        other.invlists.code_size = core.invlists.code_size
    return other


def picked(blocks: Blocks, pointer: Any, places: np.ndarray) -> np.ndarray:
    """The codes at ascending places, from the stored bytes. Only their own blocks are unpacked."""
    stored = view(pointer, blocks.bytes_for(places[-1] + 1)).reshape(-1, blocks.size)
    found = []
    for span in spans(len(places), _ROWS_AT_ONCE // blocks.rows):
        needed, which = np.unique(places[span] // blocks.rows, return_inverse=True)
        codes = blocks.unpack(stored[needed].reshape(-1), len(needed) * blocks.rows)
        found.append(codes[which * blocks.rows + places[span] % blocks.rows])
    return np.concatenate(found)
