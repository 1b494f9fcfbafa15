"""`RaBitQ`: a few bits for each dimension, with factors that make its distances unbiased.

The method is Gao and Long's (SIGMOD 2024). It needs no training, and expects a random rotation.
"""

import re
from dataclasses import dataclass
from typing import Any, Self

import faiss

from re_dist.index.codecs.protocol import Codec, CodeTraining, TrainedCodec

MOST_ROTATED = 4096
"""In the automatic choice. Beyond it, the rotation costs a query more than the scan does."""


@dataclass(frozen=True)
class RaBitQ(Codec):
    USAGE = "RR,IVFn,RaBitQ (also with RaBitQ2 to RaBitQ9, or RaBitQfs to RaBitQfs9)"
    ONE_LIST = True  # FAISS cannot clone its fast scan without lists

    bits: int
    scan: str = ""

    @classmethod
    def parse(cls, text: str) -> Self | None:
        found = re.fullmatch(r"RaBitQ(fs)?([1-9])?", text)
        return cls(int(found[2] or 1), found[1] or "") if found else None

    @classmethod
    def choices(cls, d: int, training_rows: int) -> list[str]:
        return [f"RR,{{}},RaBitQ{bits}" for bits in range(1, 7)] if d <= MOST_ROTATED else []

    def __str__(self) -> str:
        return f"RaBitQ{self.scan}{self.bits if self.bits > 1 else ''}"

    @property
    def fast_scan(self) -> bool:
        return bool(self.scan)

    def code_size(self, d: int) -> int:
        """Two float32 factors follow the signs; with more bits, five."""
        return -(-d // 8) + -(-d * (self.bits - 1) // 8) + (8 if self.bits == 1 else 20)

    def train(self, training: CodeTraining) -> TrainedCodec:
        return TrainedCodec(self)

    def to_faiss(self, d: int, metric: int, quantiser: Any) -> Any:
        if self.scan:
            return faiss.IndexIVFRaBitQFastScan(
                quantiser, d, quantiser.ntotal, metric, 32, True, self.bits
            )
        return faiss.IndexIVFRaBitQ(quantiser, d, quantiser.ntotal, metric, True, self.bits)

    def from_faiss(self, core: Any) -> Self:
        return self
