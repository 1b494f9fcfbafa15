"""`SQ8`: a byte for each dimension, spread evenly over its range."""

from dataclasses import dataclass, replace
from typing import Any, Self

import faiss
import numpy as np

from re_dist.engine.parts import pieces
from re_dist.index.codecs.protocol import Codec, CodeTraining, TrainedCodec, trained_array
from re_dist.io.rows import Rows
from re_dist.vectors.search import one_thread


@dataclass(frozen=True)
class Scalar(Codec):
    """`ranges`: (2, d), each dimension's least value and span."""

    USAGE = "IVFn,SQ8"
    needs_lists = True

    ranges: np.ndarray = trained_array()

    @classmethod
    def parse(cls, text: str) -> Self | None:
        return cls() if text == "SQ8" else None

    @classmethod
    def choices(cls, d: int, training_rows: int) -> list[str]:
        return ["{},SQ8"]

    def __str__(self) -> str:
        return "SQ8"

    def code_size(self, d: int) -> int:
        return d

    def train(self, training: CodeTraining) -> TrainedCodec:
        job, rows = training.job, training.rows
        job.say(f"finding the ranges of {training.seen}")
        training.report["ranges"] = {"rows_used": rows.n}
        least, most = np.full(rows.d, np.inf, np.float32), np.full(rows.d, -np.inf, np.float32)
        with job.timing("ranges"):
            for low, high in job.map(_extremes, rows, pieces(rows)):
                least, most = np.minimum(least, low), np.maximum(most, high)
        return TrainedCodec(replace(self, ranges=np.stack([least, most - least])))

    def encode(self, points: np.ndarray) -> np.ndarray:
        scalar = faiss.ScalarQuantizer(points.shape[1], faiss.ScalarQuantizer.QT_8bit)
        faiss.copy_array_to_vector(self.ranges.reshape(-1), scalar.trained)
        with one_thread():
            return scalar.compute_codes(points)

    def to_faiss(self, d: int, metric: int, quantiser: Any) -> Any:
        kind = faiss.ScalarQuantizer.QT_8bit
        core = faiss.IndexIVFScalarQuantizer(quantiser, d, quantiser.ntotal, kind, metric)
        faiss.copy_array_to_vector(self.ranges.reshape(-1), core.sq.trained)
        return core

    def from_faiss(self, core: Any) -> Self:
        return replace(self, ranges=faiss.vector_to_array(core.sq.trained).reshape(2, -1))


def _extremes(rows: Rows, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    block = rows.read(start, stop)
    return block.min(axis=0), block.max(axis=0)
