"""Weighing far rows less when codebooks are fitted, so that near ones keep their precision."""

import numpy as np

from re_dist.common.threads import spans
from re_dist.core.sharded import BLOCK
from re_dist.io.rows import Rows
from re_dist.io.views import ConvertedRows
from re_dist.vectors.refill import distinct

POWER = 1.5
"""At 0 every row counts by its squared error, and at 2 a far row counts by its relative error."""


class TemperedRows(ConvertedRows):
    """Beyond a `sample`'s median distance from its centre, weight falls as distance^−`POWER`."""

    def __init__(self, source: Rows, sample: np.ndarray) -> None:
        super().__init__(source, source.d, source.dtype)
        self._centre = np.median(sample.astype(np.float64), axis=0)
        self._radius = float(np.median(self._distances(distinct(sample.astype(np.float64))))) or 1.0

    def weights(self, start: int, stop: int) -> np.ndarray:
        cuts = spans(stop - start, 4 * BLOCK)
        blocks = (self._source.fetch(start + cut.start, start + cut.stop) for cut in cuts)
        distances = np.concatenate(list(map(self._distances, blocks)))
        return np.maximum(distances / self._radius, 1) ** -POWER

    def _distances(self, rows: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.subtract(rows, self._centre, dtype=np.float64), axis=1)
