"""Scaling queries to unit length, so that their inner products with unit rows are cosines."""

from dataclasses import dataclass
from typing import Any

import faiss
import numpy as np

from re_dist.index.model.transforms.protocol import Transform


@dataclass(frozen=True)
class Normalising(Transform):
    """No factory string names it: the metric calls for it."""

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """Under cosine, rows are scaled as they are read."""
        return rows

    def in_training(self) -> None:
        return None

    def to_faiss(self, d: int) -> Any:
        return faiss.NormalizationTransform(d)
