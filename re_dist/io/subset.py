"""Some of the rows: all but the invalid ones, or a sample."""

from __future__ import annotations

import math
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

# These decide which rows a sample holds, so they are part of the checkpoints' format.
LEAST_WINDOWS, SMALL_SAMPLE = 80, 1000
"""Windows in a sample of up to so many rows. More cover sorted data better, a request each."""
MOST_WINDOW_ROWS = 128  # taken from one window; fewer cover sorted data better, in more requests
CELL_ROWS = 8  # at least; more pass over longer clumps of like rows, and read more bytes


class PickedRows(View):
    """Some rows of `source`, in their order, each with its own id and place."""

    def __init__(self, source: Rows, n: int) -> None:
        super().__init__(source, source.d, source.dtype)
        self.n = n

    def scan(self, start: int, stop: int) -> tuple[np.ndarray, Faults]:
        return self.pick(np.arange(start, stop))

    def pick(self, numbers: np.ndarray) -> tuple[np.ndarray, Faults]:
        return self._source.pick(self._original(numbers))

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
    """`n` rows of `source`, in windows that can each be read with one request.

    Each of many equal stretches holds one window, so sorted data is covered. A stretch has room
    for `_places` windows, and takes one at random. A window is cut into equal cells, and takes one
    random row from each. So every row is as likely as any other. With one place, as when the
    sample is `scattered` or holds much of the source, the cells cover all of it.
    """

    _places = 1

    def __init__(self, source: Rows, n: int, seed: int, *, scattered: bool = False) -> None:
        super().__init__(source, n)
        self._salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)
        self._places = 1 if scattered else max(1, source.n // (CELL_ROWS * n))

    def fingerprint(self) -> dict[str, Any]:
        drawn = [self.n, int(self._salt[0]), *[self._places] * (self._places > 1)]
        return self._source.fingerprint() | {"the sample": drawn}

    def _original(self, rows: Any) -> Any:
        numbers, count = np.atleast_1d(rows).astype(np.int64), window_count(self.n)
        window = numbers * count // self.n
        low, high = (-(-i * self.n // count) for i in (window, window + 1))
        place = self._random(window + self.n) % self._places
        cell = low * self._places + place * (high - low) + numbers - low
        cells = self.n * self._places
        whole, rest = divmod(self._source.n, cells)
        first, end = (i * whole + i * rest // cells for i in (cell, cell + 1))
        return (first + self._random(numbers) % (end - first)).reshape(np.shape(rows))

    def _random(self, numbers: np.ndarray) -> np.ndarray:
        """A hash of each number stands in for a list that would grow with the sample."""
        mixed = numbers.astype(np.uint64) + self._salt
        for _ in range(3):
            mixed = (mixed ^ (mixed >> 31)) * np.uint64(0x9E3779B97F4A7C15)
        return (mixed >> 24).astype(np.int64)


def window_count(n: int) -> int:
    """For a sample of `n` rows. Between the two limits, it grows as √n."""
    growing = math.isqrt(n * LEAST_WINDOWS**2 // SMALL_SAMPLE)
    return min(n, max(LEAST_WINDOWS, growing, -(-n // MOST_WINDOW_ROWS)))


def without(rows: Rows, numbers: ArrayLike) -> Rows:
    """All but these rows, numbered afresh. The others keep their ids and places."""
    gone = np.unique(np.asarray(numbers, np.int64))
    return RemainingRows(rows, gone) if len(gone) else rows


def sample_of(rows: Rows, most: int | None, seed: int, *, scattered: bool = False) -> Rows:
    """It depends on the seed and the two counts alone. A job's stages use `Job.sample`."""
    if most is None or most >= rows.n:
        return rows
    return SampledRows(rows, most, seed, scattered=scattered)
