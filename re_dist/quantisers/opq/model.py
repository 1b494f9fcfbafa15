"""A trained rotation and its codebooks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from re_dist.quantisers.protocol import Model
from re_dist.vectors.normalisation import Normalisation, scale_for
from re_dist.vectors.rotations import pads_only
from re_dist.vectors.search import Codebooks, nearest_codewords
from re_dist.vectors.subspaces import Subspaces
from re_dist.vectors.tables import decoded


@dataclass(frozen=True)
class ProductQuantiser(Model):
    """`rotation`: (d, d′) and `codebooks`: (M, K, d′/M), which quantise `x @ rotation`."""

    AXES = (2, 3)

    rotation: np.ndarray
    codebooks: np.ndarray

    @property
    def d(self) -> int:
        return len(self.rotation)

    @property
    def code_shape(self) -> tuple[int, int]:
        return self.codebooks.shape[0], self.codebooks.shape[1]

    def is_whole(self) -> bool:
        subspaces, size, length = self.codebooks.shape
        return self.rotation.shape[1] == subspaces * length and size <= 256

    def encode(self, rows: np.ndarray) -> np.ndarray:
        if self._unrotated is not None and rows.dtype != np.float64:
            return self._unrotated.nearest(rows).astype(np.uint8, "C")
        centre, scale, codebooks, _ = self._centred
        points = Normalisation(centre, scale).apply_exactly(rows) @ self.rotation
        return nearest_codewords(points, codebooks, Subspaces(codebooks)).astype(np.uint8, "C")

    def decode(self, codes: np.ndarray) -> np.ndarray:
        if self._unrotated is not None:
            return decoded(self.codebooks, codes)
        _, scale, codebooks, origin = self._centred
        return decoded(codebooks, codes) @ self.rotation.T / scale + origin

    @cached_property
    def _unrotated(self) -> Codebooks | None:
        plain = self.rotation.shape[1] == self.d and pads_only(self.rotation)
        return Codebooks(self.codebooks, self.codebooks.dtype) if plain else None

    @cached_property
    def _centred(self) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
        """Rotating about the codewords' middle spares the precision that an offset would take."""
        dtype, rotation = self.codebooks.dtype, self.rotation.astype(np.float64)
        centre = (np.median(self.codebooks, axis=1).reshape(-1) @ rotation.T).astype(dtype)
        middle = centre @ rotation
        codebooks = self.codebooks - middle.reshape(len(self.codebooks), 1, -1)
        scale = scale_for(float(np.abs(codebooks).max()), dtype)
        return centre, scale, (codebooks * scale).astype(dtype), (middle @ rotation.T).astype(dtype)
