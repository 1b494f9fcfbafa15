"""`OPQm`, `RR` and `HR`: the rotations that spread a row's variance over its code.

A rotation changes no distance. So it ends the transforms, and is found after the lists have been
trained, which leaves it free to suit their residuals. The centroids are then rotated with it.
"""

import re
from dataclasses import dataclass, field, replace
from typing import Any, Self

import faiss
import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.index.model.codecs.protocol import Codec, CodeTraining
from re_dist.index.model.part import NUMBER, as_float32, trained_array
from re_dist.index.model.query_metric import QueryMetric
from re_dist.index.model.transforms.protocol import Transform, TransformTraining, with_arrays
from re_dist.quantisers.opq.quantiser import MAX_ROTATED_DIMENSION
from re_dist.vectors.rotations import principal_axes, random_rotation
from re_dist.vectors.search import one_thread


@dataclass(frozen=True)
class Rotation(Transform):
    """Into `dims` dimensions, if given. If those are fewer, it first projects on principal axes.

    `rotation` is the finished (d, d′) matrix, and `so_far` as much as has been trained, in float64.
    """

    dims: int | None = None
    rotation: np.ndarray = trained_array()
    so_far: Any = field(default=None, compare=False, repr=False)

    def fit(self, training: TransformTraining) -> Self:
        rows = training.rows
        if self.keeps_distances(rows.shape[1]):
            return self
        training.report["principal_axes"] = {"rows_used": len(rows)}
        # An inner product needs the rows' mean too, and pairs of opposite rows have none to lose.
        spanned = rows if training.metric == "l2" else np.concatenate([rows, -rows])
        variances, axes = principal_axes(spanned)
        options = [axes[:, : self.dims]]
        if training.has_queries:
            # To first order, a projection P leaves the scores an error of tr ΣC − tr P(ΣC + CΣ).
            held = training.queries()
            queries = held.for_training.queries - rows.mean(axis=0) * (training.metric == "l2")
            product = QueryMetric.of(queries).power(1) @ (axes * variances) @ axes.T
            options.append(np.linalg.eigh(product + product.T)[1][:, ::-1][:, : self.dims])
            samples = (held.mapped(some.__rmatmul__, some.__rmatmul__) for some in options)
            del options[np.argmin([held.recall(sample.truth) for sample in samples])]
        return replace(self, so_far=options[0])

    def fixed(self, d: int, seed: int) -> np.ndarray | None:
        """The matrix that is left to apply, unless the codec fits it."""
        return None

    def for_codec(self, training: CodeTraining) -> CodeTraining:
        """With what it asks the codec to fit."""
        return training

    def rotated(self, matrix: np.ndarray) -> Self:
        whole = matrix if self.so_far is None else self.so_far @ matrix
        return replace(self, rotation=as_float32(whole), so_far=whole)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.rotation

    def apply_in_training(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.so_far is None else rows @ self.so_far

    def to_faiss(self, d: int) -> Any:
        return with_arrays(faiss.LinearTransform(*self.rotation.shape), A=self.rotation.T)

    def from_faiss(self, transform: Any) -> Self:
        matrix = faiss.vector_to_array(transform.A).reshape(transform.d_out, transform.d_in)
        return replace(self, rotation=as_float32(matrix.T))

    def width(self, d: int) -> int:
        return self.dims or d

    def keeps_distances(self, d: int) -> bool:
        return self.width(d) >= d

    def dropped(self, rows: np.ndarray) -> np.ndarray | None:
        keeps = self.keeps_distances(rows.shape[1])
        return None if keeps else rows - self.apply(rows) @ self.rotation.T

    def fault(self, d: int, metric: str, codec: Codec) -> str | None:
        wide = max(d, self.width(d)) > MAX_ROTATED_DIMENSION
        return f"a rotation takes up to {MAX_ROTATED_DIMENSION:,} dimensions" if wide else None


@dataclass(frozen=True)
class OPQ(Rotation):
    """The codec fits it together with the codebooks of its `m` subspaces."""

    USAGE = "OPQm may be OPQm_d"

    m: int = 1

    @classmethod
    def parse(cls, text: str) -> Self | None:
        found = re.fullmatch(rf"OPQ({NUMBER})(?:_({NUMBER}))?", text)
        return cls(int(found[2] or 0) or None, m=int(found[1])) if found else None

    def __str__(self) -> str:
        return f"OPQ{self.m}_{self.dims}" if self.dims else f"OPQ{self.m}"

    def for_codec(self, training: CodeTraining) -> CodeTraining:
        return replace(training, rotates=True, dims=self.dims)

    def suits(self, codec: Codec) -> bool:
        return bool(codec.subspaces)

    def fault(self, d: int, metric: str, codec: Codec) -> str | None:
        if (m := codec.subspaces) != self.m:
            return f"the rotation is fitted to the codebooks, so write OPQ{m} with {codec}"
        return super().fault(d, metric, codec)


@dataclass(frozen=True)
class RandomRotation(Rotation):
    USAGE = "RR or RRd may begin any that has no OPQ"

    @classmethod
    def parse(cls, text: str) -> Self | None:
        found = re.fullmatch(rf"RR({NUMBER})?", text)
        return cls(int(found[1] or 0) or None) if found else None

    def __str__(self) -> str:
        return f"RR{self.dims or ''}"

    def fixed(self, d: int, seed: int) -> np.ndarray:
        return random_rotation(self.width(d), np.random.default_rng([seed, 4]))[:d]


@dataclass(frozen=True)
class Hadamard(Rotation):
    """It pads to a power of two, and needs no matrix once the codes are trained."""

    USAGE = "RR may be HR"

    @classmethod
    def parse(cls, text: str) -> Self | None:
        return cls() if text == "HR" else None

    def __str__(self) -> str:
        return "HR"

    def fixed(self, d: int, seed: int) -> np.ndarray:
        return self.apply(np.eye(d, dtype=np.float32)).astype(np.float64)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        with one_thread():
            return self.to_faiss(rows.shape[1]).apply(rows)

    def to_faiss(self, d: int) -> Any:
        return faiss.HadamardRotation(d)

    def from_faiss(self, transform: Any) -> Self:
        return self

    def arrays(self) -> Arrays:
        return {}

    def width(self, d: int) -> int:
        return 1 << (d - 1).bit_length()

    def model_bytes(self, d: int) -> int:
        return 0
