"""Trained centroids."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from re_dist.quantisers.protocol import Model
from re_dist.vectors.cells import CellSearch
from re_dist.vectors.normalisation import working_type
from re_dist.vectors.search import Codebooks


@dataclass(frozen=True)
class Clusters(Model):
    """`centroids`: (k, d), float32 or float64."""

    AXES = (2,)

    centroids: np.ndarray

    @property
    def d(self) -> int:
        return self.centroids.shape[1]

    @property
    def code_shape(self) -> tuple[int, int]:
        return 1, len(self.centroids)

    def encode(self, rows: np.ndarray) -> np.ndarray:
        dtype = working_type(rows.dtype, self.centroids.dtype)
        if dtype not in self._normalised:
            self._normalised[dtype] = Codebooks(self.centroids[None], dtype)
        return self._normalised[dtype].nearest(rows)[:, 0]

    def decode(self, codes: np.ndarray) -> np.ndarray:
        return self.centroids[codes]

    @cached_property
    def _normalised(self) -> dict[np.dtype, Codebooks]:
        return {}


class ClustersInCells(Clusters):
    """Gives nearly every row its nearest centroid, and compares it with far fewer."""

    def encode(self, rows: np.ndarray) -> np.ndarray:
        return self._search(rows)

    @cached_property
    def _search(self) -> CellSearch:
        return CellSearch(self.centroids)
