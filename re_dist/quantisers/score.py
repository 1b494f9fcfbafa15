"""Exact codes and errors for a finished model, which is all that users are ever shown."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol, Self

import numpy as np

from re_dist.core.sharded import BLOCK, Chunk
from re_dist.core.threads import each, spans


class Quantiser(Protocol):
    @property
    def d(self) -> int: ...

    def encode(self, rows: np.ndarray) -> np.ndarray:
        """The codes of about a block of rows, by a full search on the calling thread."""

    def decode(self, codes: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Score:
    """Exact sums of the blocks' weighted squared errors and weights; and the codes, if kept."""

    error: Fraction
    weight: Fraction
    rows: int
    codes: tuple[np.ndarray, ...] = ()

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.error + other.error,
            self.weight + other.weight,
            self.rows + other.rows,
            self.codes + other.codes,
        )

    @property
    def mean(self) -> float:
        return float(self.error / self.weight) if self.weight else 0.0


@dataclass(frozen=True)
class Measure:
    quantiser: Quantiser
    keep_codes: bool = False

    def __call__(self, chunk: Chunk) -> Score:
        def measure(span: slice) -> tuple[float, float, np.ndarray | None]:
            rows = chunk.rows[span]
            codes = self.quantiser.encode(rows)
            gaps = rows - self.quantiser.decode(codes)
            errors = np.einsum("ij,ij->i", gaps, gaps, dtype=np.float64)
            weights = np.ones(len(rows)) if chunk.weights is None else chunk.weights[span]
            return (errors * weights).sum(), weights.sum(), codes if self.keep_codes else None

        errors, weights, codes = zip(*each(measure, spans(len(chunk.rows), BLOCK)), strict=True)
        return Score(
            sum(map(Fraction, errors), Fraction()),
            sum(map(Fraction, weights), Fraction()),
            len(chunk.rows),
            (np.concatenate(codes),) if self.keep_codes else (),
        )
