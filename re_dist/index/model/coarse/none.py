"""A factory with no IVF: all rows are in one list, which has no centroid."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from re_dist.index.model.coarse.protocol import Assigner, Coarse


@dataclass(frozen=True)
class NoLists(Coarse):
    def __str__(self) -> str:
        return ""

    def rotated(self, matrix: np.ndarray) -> Self:
        return self

    def assigner(self, metric: str) -> Assigner:
        return first_list

    def to_faiss(self, metric: str) -> None:
        return None

    def from_faiss(self, core: Any) -> Self:
        return self


def first_list(points: np.ndarray) -> np.ndarray:
    return np.zeros(len(points), np.int32)
