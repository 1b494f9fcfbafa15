"""Trained additive codebooks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from re_dist.quantisers.protocol import Model
from re_dist.quantisers.residual.encoder import FULL_EFFORT, Encoder, shares_of, side_by_side
from re_dist.vectors.normalisation import Normalisation, scale_for


@dataclass(frozen=True)
class AdditiveQuantiser(Model):
    """`codebooks`: (M, K, d). A row is the sum of one codeword from each.

    With splits, each run of M/S codebooks lies in the span of one of the `bases`: (S, d, d′/S).
    With `prefix_weights`: (M,), a code minimises the errors after each codebook, so weighted.
    """

    AXES = (3, 3, 1)

    codebooks: np.ndarray
    bases: np.ndarray | None = None
    prefix_weights: np.ndarray | None = None

    @property
    def d(self) -> int:
        return self.codebooks.shape[2]

    @property
    def code_shape(self) -> tuple[int, int]:
        return self.codebooks.shape[0], self.codebooks.shape[1]

    def is_whole(self) -> bool:
        (count, size), bases, weights = self.code_shape, self.bases, self.prefix_weights
        return (
            size in (16, 32, 64, 128, 256)
            and (bases is None or (count % len(bases) == 0 and bases.shape[1] == self.d))
            and (weights is None or (bases is None and len(weights) == count))
        )

    def encode(self, rows: np.ndarray) -> np.ndarray:
        normalisation, encoder = self._centred
        points = normalisation.apply_exactly(rows)
        points = points if self.bases is None else points @ self.rotation
        return side_by_side(encoder(points.astype(np.float32, copy=False), FULL_EFFORT))

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """`codes` may be prefixes. The first codebook, which holds the offset, is added last."""
        rows = np.zeros((len(codes), self.d), self.codebooks.dtype)
        for m in reversed(range(codes.shape[1])):
            rows += self.codebooks[m, codes[:, m]]
        return rows

    @cached_property
    def rotation(self) -> np.ndarray:
        assert self.bases is not None
        return np.hstack(list(self.bases))

    def in_parts(self, codebooks: np.ndarray) -> np.ndarray:
        """(S, B, K, length): `codebooks` in the coordinates of their own parts."""
        if self.bases is None:
            return codebooks[None]
        return codebooks.reshape(len(self.bases), -1, *codebooks.shape[1:]) @ self.bases[:, None]

    @cached_property
    def _centred(self) -> tuple[Normalisation, Encoder]:
        """The first codeword of a part takes in the offset. The later ones keep their origin."""
        codebooks, dtype = self.codebooks.astype(np.float64), self.codebooks.dtype
        firsts = slice(None, None, len(codebooks) // (1 if self.bases is None else len(self.bases)))
        centre = np.median(codebooks[firsts], axis=1).sum(axis=0).astype(dtype)
        codebooks[firsts] -= centre
        parts = self.in_parts(codebooks)
        scale = scale_for(float(np.abs(parts).max()), dtype)
        shares = shares_of(self.prefix_weights, parts.shape[1])
        return Normalisation(centre, scale), Encoder((parts * scale).astype(np.float32), shares)
