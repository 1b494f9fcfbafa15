"""`Flat`: the vectors themselves, in float32."""

from dataclasses import dataclass
from typing import Any, Self

import faiss
import numpy as np

from re_dist.index.model.codecs.protocol import Block, Codec


@dataclass(frozen=True)
class Flat(Codec):
    USAGE = "IVFn,Flat"
    LOSSLESS = REFINES = needs_lists = True
    by_residual = False

    @classmethod
    def parse(cls, text: str) -> Self | None:
        return cls() if text == "Flat" else None

    @classmethod
    def choices(cls, d: int, training_rows: int, metric: str) -> list[str]:
        return ["{},Flat"]

    def __str__(self) -> str:
        return "Flat"

    def code_size(self, d: int) -> int:
        return 4 * d

    def encode(self, block: Block) -> np.ndarray:
        return block.points.view(np.uint8)

    def to_faiss(self, d: int, metric: int, quantiser: Any) -> Any:
        if quantiser is None:
            return faiss.IndexFlat(d, metric)
        return faiss.IndexIVFFlat(quantiser, d, quantiser.ntotal, metric)
