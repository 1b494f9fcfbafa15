"""Outliers: rows so far beyond all the others that no float32 sum or product could hold both.

They are what a sentinel such as 10¹⁵ makes. Rows that are merely rare or far are not outliers.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from re_dist.common.bfloat16 import widened
from re_dist.common.threads import spans
from re_dist.core.sharded import BLOCK, Chunk
from re_dist.io.rows import Faults, Rows
from re_dist.io.views import ConvertedRows
from re_dist.vectors.lowest import Lowest
from re_dist.vectors.statistics import DataStatistics, data_statistics

KEPT_ROWS, KEPT_VALUES = 2048, 1 << 22
"""The most outliers that the driver sees."""


@dataclass(frozen=True)
class Outliers(Lowest):
    """How many there are; and a fair sample of them, by ascending row number."""

    count: int
    numbers: np.ndarray
    rows: np.ndarray
    weights: np.ndarray

    @classmethod
    def among(cls, stats: DataStatistics, chunk: Chunk) -> Self:
        far = [stats.are_outliers(block.rows, block.weights) for block in chunk.blocks()]
        found = np.flatnonzero(np.concatenate(far))
        weights = np.ones(len(found)) if chunk.weights is None else chunk.weights[found]
        numbers, rows = chunk.start + found, widened(chunk.rows[found])
        hashes = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        most = min(KEPT_ROWS, KEPT_VALUES // rows.shape[1])
        return cls(most, hashes, len(found), numbers, rows, weights).trimmed()

    def __add__(self, later: Self) -> Self:
        return replace(super().__add__(later), count=self.count + later.count)

    def warn(self, rows: Rows) -> None:
        places = "; ".join(rows.locate(number) for number in self.numbers[:3].tolist())
        count = "1 row lies" if self.count == 1 else f"{self.count:,} rows lie"
        warnings.warn(
            f"{count} thousands of times as far out as all the others "
            f"({places}{'; and others' * (self.count > 3)}); such values may be faulty",
            stacklevel=2,
        )

    def _kept(self) -> np.ndarray:
        return np.sort(super()._kept())


class InlierRows(ConvertedRows):
    """The same rows, but each outlier weighs nothing and holds the values of an inlier."""

    def __init__(self, source: Rows, stats: DataStatistics) -> None:
        super().__init__(source, source.d, source.dtype)
        self._stats = stats
        self._stand_in = stats.rows[np.argmin(stats.are_outliers(stats.rows, stats.weights))]

    def _convert(self, block: np.ndarray, faults: Faults) -> tuple[np.ndarray, Faults]:
        far = self._stats.are_outliers(block)
        return np.where(far[:, None], self._stand_in.astype(block.dtype), block), faults

    def weights(self, start: int, stop: int) -> np.ndarray:
        def kept(first: int, last: int) -> np.ndarray:
            given = self._source.weights(first, last)
            near = ~self._stats.are_outliers(self._source.fetch(first, last), given)
            return near * (1.0 if given is None else given)

        cuts = spans(stop - start, 4 * BLOCK)
        return np.concatenate([kept(start + at.start, start + at.stop) for at in cuts])


def inliers(rows: np.ndarray) -> np.ndarray:
    """Those of a few rows that are not outliers."""
    stats = data_statistics(Chunk(0, rows), 0)
    return rows if stats.radius == np.inf else rows[~stats.are_outliers(rows)]
