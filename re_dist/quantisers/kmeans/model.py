"""Trained centroids, as a quantiser."""

from dataclasses import dataclass, field

import numpy as np

from re_dist.vectors.frame import Frame, frame_around, working_type
from re_dist.vectors.search import nearest


@dataclass(frozen=True)
class Clusters:
    """`centroids`: (k, d), float32 or float64."""

    centroids: np.ndarray
    _framed: dict[np.dtype, tuple[Frame, np.ndarray]] = field(default_factory=dict, repr=False)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return Clusters, (self.centroids,)

    @property
    def d(self) -> int:
        return self.centroids.shape[1]

    def encode(self, rows: np.ndarray) -> np.ndarray:
        """(n,) int32 labels."""
        dtype = working_type(rows.dtype, self.centroids.dtype)
        if dtype not in self._framed:
            frame = frame_around(self.centroids, dtype)
            self._framed[dtype] = frame, frame.enter(self.centroids)
        frame, centroids = self._framed[dtype]
        return nearest(frame.enter(rows), centroids)[0]

    def decode(self, codes: np.ndarray) -> np.ndarray:
        return self.centroids[codes]
