"""`SQ8`, `SQ6`, `SQ4` and `SQfp16`: each dimension on its own, in so many bits."""

from dataclasses import dataclass, replace
from typing import Any, Self

import faiss
import numpy as np

from re_dist.common.bfloat16 import widened
from re_dist.common.threads import each
from re_dist.core.sharded import Chunk
from re_dist.errors import InputError
from re_dist.index.model.codecs.protocol import Block, Codec, CodeTraining, SearchWork, TrainedCodec
from re_dist.index.model.part import trained_array
from re_dist.vectors.search import one_thread

KINDS = {
    "SQfp16": (16, "QT_fp16"),
    "SQ8": (8, "QT_8bit"),
    "SQ6": (6, "QT_6bit"),
    "SQ4": (4, "QT_4bit"),
}
LARGEST_HALF = 65_504
CLIPPED_SHARES = np.array([0, 0.0002, 0.001, 0.003, 0.01, 0.02])
"""Of the rows, that a range may leave out at each end. It then has finer levels for the rest."""


@dataclass(frozen=True)
class Scalar(Codec):
    """`ranges`: (2, d), each dimension's least value and span. Half floats need none."""

    USAGE = "SQ8; IVFn,SQ8 (also with SQ4, SQ6 or SQfp16)"
    REFINES = True

    name: str
    ranges: np.ndarray = trained_array()

    @classmethod
    def parse(cls, text: str) -> Self | None:
        return cls(text) if text in KINDS else None

    @classmethod
    def choices(cls, d: int, training_rows: int, metric: str) -> list[str]:
        """Half floats find little more than bytes do, and cannot hold every value."""
        return ["{},SQ8", "{},SQ6", "{},SQ4"]

    def __str__(self) -> str:
        return self.name

    @property
    def bits(self) -> int:
        return KINDS[self.name][0]

    def code_size(self, d: int) -> int:
        return -(-d * self.bits // 8)

    def search_work(self, d: int, metric: str) -> SearchWork:
        """Six bits straddle bytes."""
        return SearchWork(0, 0, 2 + (0.47 if self.bits == 6 else 0.11) * d)

    def sketched(self, targets: np.ndarray) -> Self:
        return replace(self, ranges=_ranges(targets.min(axis=0), targets.max(axis=0)))

    def train(self, training: CodeTraining) -> TrainedCodec:
        if self.bits == 16:
            return TrainedCodec(self)
        job = training.job
        job.say(f"finding the ranges of {training.seen}")
        training.report["ranges"] = {"rows_used": training.rows.n}
        with job.timing("ranges"), job.load(training.rows, state=0) as table:
            ends = np.concatenate(table.total(_extremes))
        return TrainedCodec(replace(self, ranges=_ranges(ends.min(axis=0), ends.max(axis=0))))

    def refits(self, uneven: bool) -> list[str]:
        return list(_REFITS) if self.bits < 8 or (uneven and self.bits == 8) else []

    def refitted(self, targets: np.ndarray, way: str) -> Self:
        if self.bits == 16 or way not in _REFITS:
            return self
        rows = np.ascontiguousarray(targets)
        options = np.array([self.ranges, *_REFITS[way](self, rows)])

        def errors(ranges: np.ndarray) -> np.ndarray:
            return np.square(self._rounded(rows, ranges) - rows, dtype=np.float64).sum(axis=0)

        best = np.argmin(each(errors, list(options)), axis=0)
        return replace(self, ranges=np.ascontiguousarray(options[best, :, np.arange(len(best))].T))

    def encode(self, block: Block) -> np.ndarray:
        if self.bits == 16 and (largest := np.abs(block.targets).max()) > LARGEST_HALF:
            raise InputError(
                f"SQfp16 holds values up to {LARGEST_HALF:,}, and must hold {largest:.3g}",
                "rescale the rows",
                "use SQ8",
            )
        return super().encode(block)

    def nearest_values(self, block: Block) -> np.ndarray | None:
        return None if self.bits == 16 else self._rounded(block.targets, self.ranges)

    def to_faiss(self, d: int, metric: int, quantiser: Any) -> Any:
        core: Any
        if quantiser is None:
            core = faiss.IndexScalarQuantizer(d, self._kind, metric)
        else:
            core = faiss.IndexIVFScalarQuantizer(quantiser, d, quantiser.ntotal, self._kind, metric)
        if self.bits < 16:
            faiss.copy_array_to_vector(self.ranges.reshape(-1), core.sq.trained)
        return core

    def from_faiss(self, core: Any) -> Self:
        return replace(self, ranges=faiss.vector_to_array(core.sq.trained).reshape(2, -1))

    @property
    def _kind(self) -> int:
        return getattr(faiss.ScalarQuantizer, KINDS[self.name][1])

    def _rounded(self, rows: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        scalar = faiss.ScalarQuantizer(rows.shape[1], self._kind)
        faiss.copy_array_to_vector(ranges.reshape(-1), scalar.trained)
        with one_thread():
            return scalar.decode(scalar.compute_codes(rows))


def _aligned(codec: Scalar, rows: np.ndarray) -> list[np.ndarray]:
    """Ranges one level wider, with a level at each median, as sparse rows need."""
    (least, span), steps = codec.ranges, 2**codec.bits - 1
    usual, step = np.median(rows, axis=0), span / (steps - 1)
    below = np.ceil((usual - least) / np.where(step > 0, step, 1) - 0.5) + 0.5
    return [_ranges(usual - below * step, usual + (steps - below) * step)]


def _clipped(codec: Scalar, rows: np.ndarray) -> list[np.ndarray]:
    return list(map(_ranges, *np.quantile(rows, [CLIPPED_SHARES, 1 - CLIPPED_SHARES], axis=0)))


_REFITS = {"aligned ranges": _aligned, "clipped ranges": _clipped}


def _ranges(least: np.ndarray, most: np.ndarray) -> np.ndarray:
    least, most = least.astype(np.float32), most.astype(np.float32)
    return np.stack([least, most - least])


def _extremes(chunk: Chunk) -> list[np.ndarray]:
    return [widened(np.stack([chunk.rows.min(axis=0), chunk.rows.max(axis=0)]))]
