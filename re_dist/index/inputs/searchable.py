"""The rows and queries that FAISS can take."""

from typing import Any

import numpy as np

from re_dist.io.rows import Faults, Rows
from re_dist.io.views import ConvertedRows

LARGEST_VALUE = 1e16
"""Sums of the squares of larger values could overflow FAISS's float32."""


class SearchableRows(ConvertedRows):
    """The same rows, of which any that is too large for FAISS is invalid."""

    def __init__(self, source: Rows) -> None:
        super().__init__(source, source.d, source.dtype)

    def _convert(self, block: np.ndarray, faults: Faults) -> tuple[np.ndarray, Faults]:
        if self.dtype.itemsize < 4 or max(block.max(), -block.min()) <= LARGEST_VALUE:
            return block, faults
        large = (np.isfinite(block) & (np.abs(block) > LARGEST_VALUE)).any(axis=1)
        cause = f"holds a value beyond {LARGEST_VALUE:g}, too large for FAISS's float32 distances"
        return block, dict.fromkeys(np.flatnonzero(large).tolist(), cause) | faults

    def describe(self) -> dict[str, Any]:
        return self._source.describe()
