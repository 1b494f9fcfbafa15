"""The trained parts of an index, as arrays, and the encoding of rows with them."""

from dataclasses import dataclass, field
from functools import cached_property

import faiss
import numpy as np

from re_dist.core.sharded import Parameters
from re_dist.index.factory import Factory
from re_dist.index.nearest import Codebooks
from re_dist.vectors.search import one_thread


@dataclass(frozen=True)
class IndexModel:
    """A row becomes z = (x − centre) @ rotation, then a list, then a code.

    `parts` holds those of these that the index has, in float32:

    - `centre`: (d,), and `rotation`: (d, d′).
    - `centroids`: (lists, d′). Unless the metric is l2, they all have one length.
    - `graph`: the centroids' HNSW index, as FAISS serialises it.
    - `codebooks`: (M, K, d′/M), or `ranges`: (2, d′), SQ8's least values and spans.
    """

    factory: Factory
    metric: str
    d: int
    parts: Parameters = field(default_factory=dict)

    def __reduce__(self) -> tuple[type, tuple[Factory, str, int, Parameters]]:
        return IndexModel, (self.factory, self.metric, self.d, self.parts)

    def having(self, **parts: np.ndarray) -> "IndexModel":
        return IndexModel(self.factory, self.metric, self.d, self.parts | parts)

    def centred(self, rows: np.ndarray) -> np.ndarray:
        centre = self.parts.get("centre")
        return np.ascontiguousarray(rows if centre is None else rows - centre, np.float32)

    def assign(self, points: np.ndarray) -> np.ndarray:
        """(n,) lists of points in the centroids' space, by the rule of FAISS's `add`."""
        if self.factory.lists <= 1:
            return np.zeros(len(points), np.int32)
        if "graph" in self.parts:
            with one_thread():
                return self._graph.assign(points, 1)[:, 0].astype(np.int32)
        return self._coarse.nearest(points if self.metric == "l2" else _directions(points))[:, 0]

    def residuals(self, points: np.ndarray) -> np.ndarray:
        return points - self.parts["centroids"][self.assign(points)]

    def encode(self, rows: np.ndarray) -> Parameters:
        """The `lists` and `codes` of about a block of rows, and the `vectors` that RFlat keeps."""
        points = vectors = self.centred(rows)
        if "rotation" in self.parts:
            points = points @ self.parts["rotation"]
        lists = self.assign(points)
        if self.factory.by_residual:
            points = points - self.parts["centroids"][lists]
        encoded = {"lists": lists, "codes": self._codes(points)}
        return encoded | {"vectors": vectors} if self.factory.refines else encoded

    def _codes(self, points: np.ndarray) -> np.ndarray:
        if self.factory.codec == "Flat":
            return points.view(np.uint8)
        if self.factory.codec == "SQ8":
            scalar = faiss.ScalarQuantizer(self.d, faiss.ScalarQuantizer.QT_8bit)
            faiss.copy_array_to_vector(self.parts["ranges"].reshape(-1), scalar.trained)
            with one_thread():
                return scalar.compute_codes(points)
        codes = self._fine.nearest(points).astype(np.uint8, order="C")
        if self.factory.fast_scan:
            codes = np.pad(codes, ((0, 0), (0, self.factory.m % 2)))
            return codes[:, ::2] | codes[:, 1::2] << 4
        return codes

    @cached_property
    def _coarse(self) -> Codebooks:
        centroids = self.parts["centroids"]
        return Codebooks((centroids if self.metric == "l2" else _directions(centroids))[None])

    @cached_property
    def _fine(self) -> Codebooks:
        return Codebooks(self.parts["codebooks"])

    @cached_property
    def _graph(self) -> faiss.Index:
        return faiss.deserialize_index(self.parts["graph"])


def _directions(points: np.ndarray) -> np.ndarray:
    """Among centroids of one length, the nearest direction has the largest inner product."""
    lengths = np.sqrt(np.einsum("ij,ij->i", points, points, dtype=np.float64))[:, None]
    return points / np.where(lengths > 0, lengths, 1).astype(np.float32)
