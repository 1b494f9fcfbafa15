"""Finding additive codes: by our search, and by FAISS's as its reference."""

from typing import Any, NamedTuple

import faiss
import numpy as np

from re_dist.common.threads import spans
from re_dist.quantisers.residual import beam
from re_dist.vectors.search import one_thread
from re_dist.vectors.simd.lanes import aligned

BATCH_COSTS = 1 << 18
"""Costs of single codewords that are worked out at once. More leave the cache unused."""


class Effort(NamedTuple):
    """The beam's `width`, and how many of its best codes are `revisited`."""

    width: int
    revisited: int


FULL_EFFORT = Effort(32, 4)
"""For the codes that users get. Twice the width lowers the error by about 1%, in twice the time."""


class Encoder:
    """For (S, B, K, length) float32 `codebooks`: B to each of the S parts of a row.

    `shares` (B,) is the weight of all the prefixes that a codebook is in: 1 for the first.
    """

    def __init__(self, codebooks: np.ndarray, shares: np.ndarray) -> None:
        splits, count, size, length = codebooks.shape
        shares = shares.astype(np.float32)
        weighed = (codebooks * shares[:, None, None]).reshape(splits, -1, length)
        self._negated = np.ascontiguousarray(-weighed.mT)
        self._halves = (weighed * codebooks.reshape(weighed.shape)).sum(axis=2) / 2
        self._pairs = aligned((splits, count, count, size, size), np.float32)
        for m in range(count):
            for j in range(m):
                self._pairs[:, m, j] = shares[m] * codebooks[:, j] @ codebooks[:, m].mT
                self._pairs[:, j, m] = self._pairs[:, m, j].mT

    def __call__(
        self, points: np.ndarray, effort: Effort, last: np.ndarray | None = None, count: int = 1
    ) -> np.ndarray:
        """(S, n, count, B) uint8: each part's best codes. `last` is (n, S, B), and competes."""
        (splits, n_codebooks, _, size, _), length = self._pairs.shape, self._negated.shape[1]
        found = np.empty((splits, len(points), count, n_codebooks), np.uint8)
        scratch = beam.new_beam(effort.width, n_codebooks, size)
        batch = max(16, BATCH_COSTS // (n_codebooks * size))
        singles = aligned((batch, n_codebooks * size), np.float32)
        for s in range(splits):
            earlier = found[s, :0, 0].copy() if last is None else last[:, s].copy()
            for at in spans(len(points), batch):
                some = singles[: at.stop - at.start]
                with np.errstate(over="ignore", invalid="ignore"):
                    np.matmul(points[at, s * length : (s + 1) * length], self._negated[s], out=some)
                    some += self._halves[s]
                beam.search(
                    some, self._pairs[s], scratch, effort.revisited, earlier[at], found[s, at]
                )
        return found


def fill(quantizer: Any, codebooks: np.ndarray) -> None:
    """Give (B, K, length) codebooks to a FAISS `ResidualQuantizer` of that shape."""
    faiss.copy_array_to_vector(codebooks.reshape(-1), quantizer.codebooks)
    quantizer.is_trained = True


def by_faiss(points: np.ndarray, codebooks: np.ndarray, width: int) -> np.ndarray:
    """As `Encoder` gives them, from FAISS's beam alone."""
    splits, count, size, length = codebooks.shape
    found, bits = [], size.bit_length() - 1
    for part, own in zip(np.split(points, splits, axis=1), codebooks, strict=True):
        quantizer = faiss.ResidualQuantizer(length, count, bits)
        fill(quantizer, own)
        quantizer.max_beam_size = width
        with one_thread():
            packed = quantizer.compute_codes(np.ascontiguousarray(part))
        found.append(faiss.unpack_bitstrings(packed, count, bits))
    return np.array(found, np.uint8)[:, :, None]


def side_by_side(found: np.ndarray) -> np.ndarray:
    """(n, S·B): each row's best code."""
    return found[:, :, 0].transpose(1, 0, 2).reshape(found.shape[1], -1)


def shares_of(prefix_weights: np.ndarray | None, count: int) -> np.ndarray:
    """With no weights, only the whole code counts."""
    return np.ones(count) if prefix_weights is None else np.cumsum(prefix_weights[::-1])[::-1]
