"""`RaBitQ`: a few bits for each dimension, with factors that make its distances unbiased.

The method is Gao and Long's (SIGMOD 2024). It needs no training, and expects a random rotation.
"""

import functools
import re
from dataclasses import dataclass
from typing import Any, Self

import faiss
import numpy as np

from re_dist.index.model.codecs.protocol import Block, Codec, SearchWork
from re_dist.index.model.codecs.rounding import round_rows
from re_dist.vectors.search import squared_norms
from re_dist.vectors.tables import pad_columns

MOST_ROTATED = 4096
"""In the automatic choice. Beyond it, the rotation costs a query more than the scan does."""
ERROR_BOUND = 1.9
"""The method's ε₀."""


@dataclass(frozen=True)
class RaBitQ(Codec):
    USAGE = "RR,IVFn,RaBitQ (also with RaBitQ2 to RaBitQ9, or RaBitQfs to RaBitQfs9)"
    ONE_LIST = True  # FAISS cannot clone its fast scan without lists
    SCANS_NEGATIVE_IDS = False

    bits: int
    scan: str = ""

    @classmethod
    def parse(cls, text: str) -> Self | None:
        found = re.fullmatch(r"RaBitQ(fs)?([1-9])?", text)
        return cls(int(found[2] or 1), found[1] or "") if found else None

    @classmethod
    def choices(cls, d: int, training_rows: int, metric: str) -> list[str]:
        return [f"RR,{{}},RaBitQ{bits}" for bits in range(1, 7)] if d <= MOST_ROTATED else []

    def __str__(self) -> str:
        return f"RaBitQ{self.scan}{self.bits if self.bits > 1 else ''}"

    @property
    def fast_scan(self) -> bool:
        return bool(self.scan)

    def code_size(self, d: int) -> int:
        """Two float32 factors follow the signs; with more bits, five."""
        return -(-d // 8) + -(-d * (self.bits - 1) // 8) + (8 if self.bits == 1 else 20)

    def search_work(self, d: int, metric: str) -> SearchWork:
        return SearchWork(0, 4 * d, 8 + d * self.bits / 100)

    def encode(self, block: Block) -> np.ndarray:
        metric = block.core().metric_type
        if self.bits == 1 or not _faiss_agrees(self, metric):
            return super().encode(block)
        return _encode(block, self.bits, metric == faiss.METRIC_L2)

    def decode(self, codes: np.ndarray, core: Any, number: int) -> np.ndarray:
        """FAISS's own reads only the signs, and in fast scan misreads those."""
        d, size, more = core.d, -(-core.d // 8), self.bits - 1
        signs = np.unpackbits(codes, axis=1, count=d, bitorder="little")
        levels = (signs - 1.0) * 2**more + 0.5
        if more:
            extra = np.unpackbits(codes[:, size + 12 :], axis=1, count=d * more, bitorder="little")
            levels += extra.reshape(-1, d, more) @ 2 ** np.arange(more)
        # The second factor is √d ‖r‖² / ‖r‖₁, under either metric and for any number of bits.
        ratio = codes[:, size + 4 : size + 8].copy().view(np.float32) / d**0.5
        ratio *= np.abs(levels).sum(1, keepdims=True) / np.square(levels).sum(1, keepdims=True)
        return ratio * levels + core.quantizer.reconstruct(number)

    def to_faiss(self, d: int, metric: int, quantiser: Any) -> Any:
        if self.scan:
            return faiss.IndexIVFRaBitQFastScan(
                quantiser, d, quantiser.ntotal, metric, 32, True, self.bits
            )
        return faiss.IndexIVFRaBitQ(quantiser, d, quantiser.ntotal, metric, True, self.bits)


@functools.cache
def _faiss_agrees(codec: RaBitQ, metric: int) -> bool:
    """Whether this version of FAISS stores the signs and factors as `_encode` does."""
    points, centroids = np.random.default_rng(0).normal(size=(2, 1, 256)).astype(np.float32)
    quantiser = faiss.IndexFlat(256, metric)
    quantiser.add(centroids)
    core = codec.to_faiss(256, metric, quantiser)
    core.is_trained = True
    block = Block(points, np.zeros(1, np.int32), centroids, lambda: core)
    ours, theirs = _encode(block, codec.bits, metric == faiss.METRIC_L2), Codec.encode(codec, block)
    factors = [np.hstack([codes[0, 32:44], codes[0, -8:]]).view("f") for codes in (ours, theirs)]
    return np.array_equal(ours[0, :32], theirs[0, :32]) and np.allclose(factors[0], factors[1], 0.2)


def _encode(block: Block, bits: int, by_distance: bool) -> np.ndarray:
    """The signs, three factors, the other bits, and two more factors."""
    r, (n, d) = block.targets, block.targets.shape
    sizes, extra = pad_columns(np.abs(r), np.float32), np.zeros((n, -(-d * (bits - 1) // 8)), "u1")
    squares, sums, dots = squared_norms(r), sizes.sum(axis=1), np.empty(n, np.float32)
    round_rows(np.ascontiguousarray(r), sizes, sizes.max(axis=1), bits - 1, extra, dots)
    ratio, rescale = (np.divide(squares, by, out=0 * by, where=by > 0) for by in (sums, dots))
    excess = np.maximum(np.divide(ratio * d, sums, out=0 * sums, where=sums > 0) - 1, 0)
    bound = ERROR_BOUND * np.sqrt(squares * excess / max(d - 1, 1))
    if by_distance:
        factors = squares, ratio * d**0.5, 2 * bound, squares, -2 * rescale
    else:
        along = np.einsum("ij,ij->i", block.points - r, r)
        factors = squares - squared_norms(block.points), ratio * d**0.5, bound, along, rescale
    stored = np.stack(factors, axis=1).view(np.uint8)
    signs = np.packbits(r > 0, axis=1, bitorder="little")
    return np.hstack([signs, stored[:, :12], extra, stored[:, 12:]])
