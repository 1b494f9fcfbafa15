"""Some of the rows: all but the invalid ones, or a sample."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from re_dist.errors import InputError
from re_dist.io.arrays import digest
from re_dist.io.rows import Faults, Rows
from re_dist.io.views import View

if TYPE_CHECKING:
    import pyarrow as pa
    from numpy.typing import ArrayLike


class PickedRows(View):
    """Some rows of `source`, in their order, each with its own id and place."""

    def __init__(self, source: Rows, n: int) -> None:
        super().__init__(source, source.d, source.dtype)
        self.n = n

    def scan(self, start: int, stop: int) -> tuple[np.ndarray, Faults]:
        block, faults = np.empty((max(stop - start, 0), self.d), self.dtype), {}
        wanted = self._original(np.arange(start, stop))
        at = 0
        while at < len(wanted):  # in pieces, since a long gap would take much memory
            end = int(np.searchsorted(wanted, wanted[at] + len(wanted)))
            picks = wanted[at:end] - wanted[at]
            piece, found = self._source.scan(int(wanted[at]), int(wanted[end - 1]) + 1)
            np.take(piece, picks, axis=0, out=block[at:end], mode="clip")
            for place in np.flatnonzero(np.isin(picks, list(found))).tolist():
                faults[at + place] = found[picks[place]]
            at = end
        return block, faults

    def locate(self, row: int) -> str:
        return self._source.locate(int(self._original(row)))

    def ids(self, start: int, stop: int) -> pa.Array:
        return self._source.ids(*self._span(start, stop)).take(self._picks(start, stop))

    def weights(self, start: int, stop: int) -> np.ndarray | None:
        weights = self._source.weights(*self._span(start, stop))
        return None if weights is None else weights[self._picks(start, stop)]

    def portable(self, start: int, stop: int) -> Rows:
        return self._over(self._source.portable(*self._span(start, stop)))

    @abstractmethod
    def _original(self, rows: Any) -> Any:
        """The numbers that these rows have in the source."""

    def _span(self, start: int, stop: int) -> tuple[int, int]:
        first = int(self._original(start))
        return first, max(first, int(self._original(stop - 1)) + 1)

    def _picks(self, start: int, stop: int) -> np.ndarray:
        return self._original(np.arange(start, stop)) - self._original(start)


class RemainingRows(PickedRows):
    """`source` without the rows whose numbers, ascending, are in `gone`."""

    def __init__(self, source: Rows, gone: np.ndarray) -> None:
        if gone[0] < 0 or gone[-1] >= source.n:
            raise IndexError(f"rows are numbered from 0 to {source.n - 1}")
        if len(gone) == source.n:
            raise InputError(f"{source.locate(0)}: is invalid, and so is every other row")
        super().__init__(source, source.n - len(gone))
        self._kept_before = gone - np.arange(len(gone))

    def fingerprint(self) -> dict[str, Any]:
        return self._source.fingerprint() | {"the rows left out": digest(self._kept_before)}

    def describe(self) -> dict[str, Any]:
        whole = self._source.describe()
        return whole | {"rows": self.n, "skipped": whole.get("skipped", 0) + len(self._kept_before)}

    def _original(self, rows: Any) -> Any:
        return rows + np.searchsorted(self._kept_before, rows, side="right")


class SampledRows(PickedRows):
    """One random row from each of `n` equal stretches of `source`, so sorted data is covered."""

    def __init__(self, source: Rows, n: int, seed: int) -> None:
        super().__init__(source, n)
        self._salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)

    def fingerprint(self) -> dict[str, Any]:
        return self._source.fingerprint() | {"the sample": [self.n, int(self._salt[0])]}

    def _original(self, rows: Any) -> Any:
        numbers = np.atleast_1d(rows).astype(np.int64)
        whole, rest = divmod(self._source.n, self.n)
        first, end = (i * whole + i * rest // self.n for i in (numbers, numbers + 1))
        # A hash of the row's number stands in for a list that would grow with the sample.
        mixed = numbers.astype(np.uint64) + self._salt
        for _ in range(3):
            mixed = (mixed ^ (mixed >> 31)) * np.uint64(0x9E3779B97F4A7C15)
        return (first + (mixed >> 24).astype(np.int64) % (end - first)).reshape(np.shape(rows))


def without(rows: Rows, numbers: ArrayLike) -> Rows:
    """All but these rows, numbered afresh. The others keep their ids and places."""
    gone = np.unique(np.asarray(numbers, np.int64))
    return RemainingRows(rows, gone) if len(gone) else rows


def sample_of(rows: Rows, most: int | None, seed: int) -> Rows:
    return rows if most is None or most >= rows.n else SampledRows(rows, most, seed)
