"""The trained parts of an index, and the encoding of rows with them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import faiss
import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.index.model.codecs.protocol import Block
from re_dist.index.model.factory import HADAMARD, Factory
from re_dist.vectors.search import Codebooks, one_thread

_ARRAYS = ("centre", "rotation", "centroids", "graph")
_REFINE = "refining "


@dataclass(frozen=True)
class Encoded:
    """Rows' lists and codes, with the `vectors` that refine them and, in a part, their `ids`."""

    lists: np.ndarray
    codes: np.ndarray
    vectors: np.ndarray | None = None
    ids: Any = None


@dataclass(frozen=True)
class IndexModel:
    """A row becomes z = (x − centre) @ rotation, then a list, then a code. Arrays are float32."""

    factory: Factory  # its codecs hold the arrays of the codes
    metric: str
    d: int
    centre: np.ndarray | None = None  # (d,)
    rotation: np.ndarray | None = None  # (d, d′); Hadamard's needs none
    centroids: Any = None  # (lists, d′); unless the metric is l2, they all have one length
    graph: Any = None  # the centroids' HNSW index, as FAISS serialises it

    def __reduce__(self) -> tuple[Any, ...]:
        """What it has cached does not travel."""
        own = (getattr(self, name) for name in _ARRAYS)
        return IndexModel, (self.factory, self.metric, self.d, *own)

    def arrays(self) -> Arrays:
        own = {name: array for name in _ARRAYS if (array := getattr(self, name)) is not None}
        refining = self.factory.refine.arrays() if self.factory.refine else {}
        return own | self.factory.codec.arrays() | {_REFINE + k: v for k, v in refining.items()}

    def having(self, arrays: Arrays) -> Self:
        """With these of its own arrays and of its codecs'."""
        own: dict[str, Any] = {name: arrays[name] for name in _ARRAYS if name in arrays}
        refining = {k.removeprefix(_REFINE): v for k, v in arrays.items() if k.startswith(_REFINE)}
        codec, refine = self.factory.codec.having(arrays), self.factory.refine
        factory = replace(self.factory, codec=codec, refine=refine and refine.having(refining))
        return replace(self, factory=factory, **own)

    def centred(self, rows: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(rows if self.centre is None else rows - self.centre, np.float32)

    def rotated(self, vectors: np.ndarray) -> np.ndarray:
        if self.factory.rotation == HADAMARD:
            with one_thread():
                return faiss.HadamardRotation(self.d).apply(vectors)
        return vectors if self.rotation is None else vectors @ self.rotation

    def assign(self, points: np.ndarray) -> np.ndarray:
        """(n,) lists of points in the centroids' space, by the rule of FAISS's `add`."""
        if self.factory.lists <= 1:
            return np.zeros(len(points), np.int32)
        if self.graph is not None:
            with one_thread():
                return self._quantiser.assign(points, 1)[:, 0].astype(np.int32)
        return self._coarse.nearest(points if self.metric == "l2" else directions(points))[:, 0]

    def block(self, points: np.ndarray) -> Block:
        centroids = self.centroids if self.factory.by_residual else None
        return Block(points, self.assign(points), centroids, lambda: self._core)

    def targets(self, points: np.ndarray) -> np.ndarray:
        return self.block(points).targets

    def encode(self, rows: np.ndarray) -> Encoded:
        """About a block of rows."""
        vectors, refine = self.centred(rows), self.factory.refine
        block = self.block(self.rotated(vectors))
        whole = Block(vectors, block.lists, None, self.new_refiner)
        refining = refine.encode(whole) if refine else None
        return Encoded(block.lists, self.factory.codec.encode(block), refining)

    def new_core(self) -> Any:
        """FAISS's trained, empty index for the codes."""
        factory, metric = self.factory, faiss_metric(self.metric)
        core = factory.codec.to_faiss(factory.width(self.d), metric, self._quantiser)
        core.is_trained = True
        if factory.lists:
            core.by_residual = factory.by_residual
        return core

    def new_refiner(self) -> Any:
        assert self.factory.refine is not None
        refiner = self.factory.refine.to_faiss(self.d, faiss_metric(self.metric), None)
        refiner.is_trained = True
        return refiner

    @cached_property
    def _core(self) -> Any:
        return self.new_core()

    @cached_property
    def _quantiser(self) -> Any:
        if self.graph is not None:
            return faiss.deserialize_index(self.graph)
        if not self.factory.lists:
            return None
        quantiser = faiss.IndexFlat(self.centroids.shape[1], faiss_metric(self.metric))
        quantiser.add(self.centroids)
        return quantiser

    @cached_property
    def _coarse(self) -> Codebooks:
        centroids = self.centroids
        return Codebooks((centroids if self.metric == "l2" else directions(centroids))[None])


def faiss_metric(metric: str) -> int:
    return faiss.METRIC_L2 if metric == "l2" else faiss.METRIC_INNER_PRODUCT


def directions(points: np.ndarray) -> np.ndarray:
    """Among centroids of one length, the nearest direction has the largest inner product."""
    lengths = np.sqrt(np.einsum("ij,ij->i", points, points, dtype=np.float64))[:, None]
    return points / np.where(lengths > 0, lengths, 1).astype(np.float32)
