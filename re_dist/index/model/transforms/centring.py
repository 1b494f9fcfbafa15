"""Centring rows that lie far from the origin, where FAISS's float32 would lose their digits."""

from dataclasses import dataclass, replace
from typing import Any, Self

import faiss
import numpy as np

from re_dist.index.model.part import as_float32, trained_array
from re_dist.index.model.transforms.protocol import Transform, TransformTraining, with_arrays
from re_dist.vectors.refill import distinct

FAR = 100
"""Rows whose mean's square is this many times their variance lose digits in FAISS's search."""
MOST_CENTRED_BY_MATRIX = 4096


@dataclass(frozen=True)
class Centring(Transform):
    """No factory string names it. With no `centre` it does nothing, and has no FAISS object."""

    centre: np.ndarray = trained_array()

    def fit(self, training: TransformTraining) -> Self:
        if training.metric != "l2":
            return self
        centre = np.median(rows := distinct(training.rows), axis=0)
        spread = np.median(np.square(rows - centre).sum(axis=1))
        far = centre @ centre > FAR * spread > 0
        return replace(self, centre=as_float32(centre)) if far else self

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.centre is None else rows - self.centre

    def restored(self, vectors: np.ndarray) -> np.ndarray:
        return vectors if self.centre is None else vectors + self.centre

    def to_faiss(self, d: int) -> Any:
        """FAISS cannot clone its own centring, so it is a matrix wherever one is small enough."""
        if self.centre is None:
            return None
        if d > MOST_CENTRED_BY_MATRIX:
            return with_arrays(faiss.CenteringTransform(d), mean=self.centre)
        return with_arrays(
            faiss.LinearTransform(d, d, True), A=np.eye(d, dtype="f"), b=-self.centre
        )

    def from_faiss(self, transform: Any) -> Self:
        if isinstance(transform, faiss.CenteringTransform):
            return replace(self, centre=faiss.vector_to_array(transform.mean))
        return replace(self, centre=-faiss.vector_to_array(transform.b))
