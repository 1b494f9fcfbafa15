"""Some of the rows: all but the invalid ones, or a sample."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from re_dist.errors import InputError
from re_dist.io.arrays import digest
from re_dist.io.rows import Faults, Rows, non_finite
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
            raise InputError("is invalid, and so is every other row", at=source.locate(0))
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
    random row from each. So every row is as likely as any other. With one place, as when a
    `window` has one row or the sample holds much of the source, the cells cover all of it.
    """

    def __init__(self, source: Rows, n: int, seed: int, window: int) -> None:
        super().__init__(source, n)
        self._salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)
        self._places = 1 if window == 1 else max(1, source.n // (CELL_ROWS * n))
        self._windows = max(window_count(n), -(-n // window))

    def fingerprint(self) -> dict[str, Any]:
        drawn = [self.n, int(self._salt[0]), self._places, self._windows]
        return self._source.fingerprint() | {"the sample": drawn}

    def _original(self, rows: Any) -> Any:
        numbers, count = np.atleast_1d(rows).astype(np.int64), self._windows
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


class Pilot(SampledRows):
    """A few windows, which show whether rows that lie near each other are alike."""

    WINDOWS, ROWS = 16, 32

    def __init__(self, source: Rows) -> None:
        super().__init__(source, min(source.n, self.WINDOWS * self.ROWS), 0, self.ROWS)
        self._windows = min(self.n, self.WINDOWS)

    def window(self, block: np.ndarray, faults: Faults) -> int:
        """The most rows that a window may give, judging by the pilot's own.

        In a random order, a row's nearest is in its own window only by chance. The more often it is
        there, the less a further row of that window adds to a sample.
        """
        sound = np.setdiff1d(np.arange(self.n), [*faults, *non_finite(block)])
        if len(sound) < 2 * self.ROWS:
            return 1
        points, homes = block[sound].astype(np.float64), sound * self._windows // self.n
        points -= np.median(points, axis=0)
        points /= np.abs(points).max() or 1
        costs = np.square(points).sum(axis=1) / 2 - points @ points.T
        np.fill_diagonal(costs, np.inf)
        nearest = costs == costs.min(axis=1, keepdims=True)
        at_home = (nearest & (homes[:, None] == homes)).sum(axis=1) / nearest.sum(axis=1)
        excess = at_home.mean() - 1 / self._windows - 4 / math.sqrt(self._windows * len(sound))
        return int(np.clip((1 - excess) / max(excess, 1e-9), 1, MOST_WINDOW_ROWS))


class WeightedSample(PickedRows):
    """`n` rows drawn by their `weights`, with new weights by which they stand for all the rows.

    This is priority sampling (Duffield, Lund and Thorup, 2007), which takes every heavy row.
    """

    def __init__(self, source: Rows, n: int, seed: int, weights: np.ndarray) -> None:
        super().__init__(source, n)
        priorities = weights / (1 - np.random.default_rng([seed, 6]).random(source.n))
        order = np.argpartition(-priorities, n)
        self._numbers = np.sort(order[:n])
        self._weights = np.maximum(weights[self._numbers], priorities[order[n]])

    def weights(self, start: int, stop: int) -> np.ndarray:
        return self._weights[start:stop]

    def _original(self, rows: Any) -> Any:
        return self._numbers[rows]


def window_count(n: int) -> int:
    """The fewest for a sample of `n` rows. Beyond a small sample, it grows as √n."""
    return min(n, max(LEAST_WINDOWS, math.isqrt(n * LEAST_WINDOWS**2 // SMALL_SAMPLE)))


def without(rows: Rows, numbers: ArrayLike) -> Rows:
    """All but these rows, numbered afresh. The others keep their ids and places."""
    gone = np.unique(np.asarray(numbers, np.int64))
    return RemainingRows(rows, gone) if len(gone) else rows


def has_windows(rows: Rows, most: int | None) -> bool:
    """Whether a sample of so many rows is thin enough to leave stretches of them unread."""
    return most is not None and rows.n >= 2 * CELL_ROWS * most


def sample_of(rows: Rows, most: int | None, seed: int, window: int = MOST_WINDOW_ROWS) -> Rows:
    """It depends on its arguments and the number of rows alone. A job's stages use `Job.sample`."""
    return rows if most is None or most >= rows.n else SampledRows(rows, most, seed, window)


def weighted_sample(rows: Rows, most: int | None, seed: int) -> Rows | None:
    """None unless the rows have weights, and are more than `most`."""
    if most is None or most >= rows.n or (weights := rows.weights(0, rows.n)) is None:
        return None
    return WeightedSample(rows, most, seed, weights)
