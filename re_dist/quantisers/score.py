"""Exact codes and errors for a finished model, which is all that users are ever shown."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from re_dist.core.sharded import Chunk
from re_dist.core.threads import each
from re_dist.engine.job import Job
from re_dist.engine.pool import retry
from re_dist.engine.table import ShardedTable
from re_dist.quantisers.protocol import Model
from re_dist.vectors.survey import draw, gather

SCORED_SAMPLE = 8192
"""Rows on which an error is good to about a percent, at a fraction of a full pass."""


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
    model: Model
    keep_codes: bool = False

    def __call__(self, chunk: Chunk) -> Score:
        errors, weights, codes = zip(*each(self._block, chunk.blocks()), strict=True)
        return Score(
            sum(map(Fraction, errors), Fraction()),
            sum(map(Fraction, weights), Fraction()),
            len(chunk.rows),
            (np.concatenate(codes),) if self.keep_codes else (),
        )

    def _block(self, block: Chunk) -> tuple[float, float, np.ndarray | None]:
        codes = self.model.encode(block.rows)
        gaps = block.rows - self.model.decode(codes)
        errors = np.einsum("ij,ij->i", gaps, gaps, dtype=np.float64)
        weights = np.ones(len(codes)) if block.weights is None else block.weights
        return (errors * weights).sum(), weights.sum(), codes if self.keep_codes else None


def measure(
    job: Job, table: ShardedTable, model: Model, seed: int, *, sampled: bool, keep_codes: bool
) -> Score:
    """The exact error of every row, or of `SCORED_SAMPLE` random ones."""
    with job.timing("exact error"):
        if sampled and table.n > SCORED_SAMPLE:
            numbers = draw(np.random.default_rng([seed, 1]), table.n, SCORED_SAMPLE)
            return Measure(model)(Chunk(0, *retry(lambda: gather(table, numbers))))
        return table.total(Measure(model, keep_codes))
