"""The parts of a FAISS index. From the outside in, an index is

    ids (IndexIDMap) → normalising or centring → refining → rotation → the core

and has only the layers that it needs. The core holds the codes.
"""

from dataclasses import dataclass, field
from typing import Any

import faiss
import numpy as np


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

    @property
    def finds_positions(self) -> bool:
        """Whether it stores no ids, so that a search returns the places of rows."""
        return self.id_map is None and (self.vectors is not None or not self.has_lists)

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

    def scanned(self, queries: np.ndarray, nprobe: int, sizes: np.ndarray) -> np.ndarray:
        """How many codes each query is compared with, if the lists have these `sizes`."""
        counts, sizes = [], np.append(sizes, 0)  # a list that is not found is −1
        for points in np.array_split(queries, 1 + len(queries) * nprobe // 10**7):
            for transform in self.transforms:
                points = transform.apply(points)
            counts.append(sizes[self.core.quantizer.assign(points, nprobe)].sum(axis=1))
        return np.concatenate(counts)


def view(pointer: Any, count: int) -> np.ndarray:
    """FAISS's own memory, which lasts as long as its index does."""
    return faiss.rev_swig_ptr(pointer, int(count))
