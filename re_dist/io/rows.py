"""`Rows`: a numbered set of vectors that can be read by range, wherever it is stored."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from re_dist.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa


class Unreachable(InputError):
    """A worker cannot see storage that the driver can. The engine then tries `Rows.shipped`."""


class Rows(ABC):
    """`n` vectors of `d` values. Instances pickle, and those backed by files stay small.

    `dtype` is one of uint8, int8, float16, float32 and float64, in native byte order.
    """

    n: int
    d: int
    dtype: np.dtype
    in_memory: bool = False
    """True where `fetch` gives a view of rows that are held anyway, so nothing need cache it."""

    @abstractmethod
    def fetch(self, start: int, stop: int) -> np.ndarray:
        """Rows `start` to `stop`, C-contiguous, with their values unchecked. May be read-only."""

    @abstractmethod
    def locate(self, row: int) -> str:
        """Where a row is, for a message: "part-3.fvecs, row 17"."""

    @abstractmethod
    def fingerprint(self) -> dict[str, Any]:
        """JSON that differs when the input has changed, keyed by names that a user knows."""

    def read(self, start: int, stop: int) -> np.ndarray:
        """`fetch`, refusing a NaN or an infinity by its place."""
        block = self.fetch(start, stop)
        bad = non_finite(block)
        if len(bad):
            raise InputError(f"{self.locate(start + int(bad[0]))}: holds a NaN or infinite value")
        return block

    def invalid(self, start: int, stop: int) -> np.ndarray:
        """The numbers, ascending, of the rows in this range that `read` would refuse."""
        return start + non_finite(self.fetch(start, stop))

    def ids(self, start: int, stop: int) -> pa.Array:
        """The ids of a range: int64 or strings. Row numbers, unless the input has an id column."""
        import pyarrow as pa

        return pa.array(np.arange(start, stop, dtype=np.int64))

    def weights(self, start: int, stop: int) -> np.ndarray | None:
        """The float64 weights of a range, or None where all rows count alike."""
        return None

    def portable(self, start: int, stop: int) -> Rows:
        """What a worker needs to read this range, under the same row numbers.

        Files send themselves. Rows held in memory send that range alone.
        """
        return self

    def shipped(self) -> Rows:
        """The same rows for workers that cannot see the storage, or an error if too large."""
        return self


def non_finite(block: np.ndarray) -> np.ndarray:
    """The indices of the rows of `block` that hold a NaN or an infinity."""
    if block.dtype.kind != "f" or block.size == 0:
        return np.empty(0, np.int64)
    return np.flatnonzero(~np.isfinite(block).all(axis=1))
