"""Exact codes and errors for a finished model, which is all that users are ever shown."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from re_dist.common.threads import each
from re_dist.core.sharded import Chunk
from re_dist.quantisers.protocol import Model
from re_dist.vectors.sums import Summable


@dataclass(frozen=True)
class Score(Summable):
    """Exact sums of the weighted errors, their `squares` and the weights; and any codes."""

    error: Fraction
    squares: Fraction
    weight: Fraction
    rows: int
    codes: tuple[np.ndarray, ...] = ()

    @property
    def mean(self) -> float:
        return float(self.error / self.weight) if self.weight else 0.0

    @property
    def unevenness(self) -> float:
        """1 if all rows have the same error, and n if one of n rows has all of it."""
        return float(self.rows * self.squares / self.error**2) if self.error else 1.0


@dataclass(frozen=True)
class Measure:
    model: Model
    keep_codes: bool = False

    def __call__(self, chunk: Chunk) -> Score:
        first, *rest = each(self._block, chunk.blocks())
        total = sum((replace(score, codes=()) for score in rest), replace(first, codes=()))
        codes = [codes for score in (first, *rest) for codes in score.codes]
        return replace(total, codes=(np.concatenate(codes),) if codes else ())

    def _block(self, block: Chunk) -> Score:
        codes = self.model.encode(block.rows)
        gaps = block.rows - self.model.decode(codes)
        weights = np.ones(len(codes)) if block.weights is None else block.weights
        errors = np.einsum("ij,ij->i", gaps, gaps, dtype=np.float64) * weights
        most = errors.max() or 1.0  # so that squares stay finite
        squares = Fraction(np.square(errors / most).sum()) * Fraction(most) ** 2
        kept = (codes,) if self.keep_codes else ()
        return Score(Fraction(errors.sum()), squares, Fraction(weights.sum()), len(codes), kept)
