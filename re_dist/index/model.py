"""The trained parts of an index, and the encoding of rows with them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import faiss
import numpy as np

from re_dist.core.arrays import Arrays
from re_dist.index.factory import Factory
from re_dist.vectors.search import Codebooks, one_thread

_ARRAYS = ("centre", "rotation", "centroids", "graph")


@dataclass(frozen=True)
class Encoded:
    """Rows' lists and codes, with the `vectors` that RFlat keeps and, in a part, their `ids`."""

    lists: np.ndarray
    codes: np.ndarray
    vectors: np.ndarray | None = None
    ids: Any = None


@dataclass(frozen=True)
class IndexModel:
    """A row becomes z = (x − centre) @ rotation, then a list, then a code. Arrays are float32."""

    factory: Factory  # its codec holds the arrays of the codes
    metric: str
    d: int
    centre: np.ndarray | None = None  # (d,)
    rotation: np.ndarray | None = None  # (d, d′)
    centroids: Any = None  # (lists, d′); unless the metric is l2, they all have one length
    graph: Any = None  # the centroids' HNSW index, as FAISS serialises it

    def __reduce__(self) -> tuple[Any, ...]:
        """What it has cached does not travel."""
        own = (getattr(self, name) for name in _ARRAYS)
        return IndexModel, (self.factory, self.metric, self.d, *own)

    def arrays(self) -> Arrays:
        own = {name: array for name in _ARRAYS if (array := getattr(self, name)) is not None}
        return own | self.factory.codec.arrays()

    def having(self, arrays: Arrays) -> Self:
        """With these of its own arrays and of its codec's."""
        own: dict[str, Any] = {name: arrays[name] for name in _ARRAYS if name in arrays}
        factory = replace(self.factory, codec=self.factory.codec.having(arrays))
        return replace(self, factory=factory, **own)

    def assign(self, points: np.ndarray) -> np.ndarray:
        """(n,) lists of points in the centroids' space, by the rule of FAISS's `add`."""
        if self.factory.lists <= 1:
            return np.zeros(len(points), np.int32)
        if self.graph is not None:
            with one_thread():
                return self._graph.assign(points, 1)[:, 0].astype(np.int32)
        return self._coarse.nearest(points if self.metric == "l2" else _directions(points))[:, 0]

    def residuals(self, points: np.ndarray) -> np.ndarray:
        return points - self.centroids[self.assign(points)]

    def encode(self, rows: np.ndarray) -> Encoded:
        """About a block of rows."""
        vectors = np.ascontiguousarray(rows if self.centre is None else rows - self.centre, "f")
        points = vectors if self.rotation is None else vectors @ self.rotation
        lists = self.assign(points)
        if self.factory.by_residual:
            points = points - self.centroids[lists]
        codes = self.factory.codec.encode(points)
        return Encoded(lists, codes, vectors if self.factory.refines else None)

    @cached_property
    def _coarse(self) -> Codebooks:
        centroids = self.centroids
        return Codebooks((centroids if self.metric == "l2" else _directions(centroids))[None])

    @cached_property
    def _graph(self) -> faiss.Index:
        return faiss.deserialize_index(self.graph)


def _directions(points: np.ndarray) -> np.ndarray:
    """Among centroids of one length, the nearest direction has the largest inner product."""
    lengths = np.sqrt(np.einsum("ij,ij->i", points, points, dtype=np.float64))[:, None]
    return points / np.where(lengths > 0, lengths, 1).astype(np.float32)
