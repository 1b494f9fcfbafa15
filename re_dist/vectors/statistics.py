"""A first look at a table: its normalisation, its spread, and a sample of rows for the driver."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from re_dist.common.bfloat16 import widened
from re_dist.common.threads import each, spans
from re_dist.core.sharded import BLOCK, Chunk, Dataset
from re_dist.errors import InputError
from re_dist.native import Matrix, Out, Real, Vector, inlined, kernel
from re_dist.vectors.normalisation import (
    Normalisation,
    Stored,
    is_ready,
    read_row,
    robust_centre,
    scale_for,
    working_type,
)
from re_dist.vectors.simd.lanes import LANES, greatest, load, maximum, padded, splat, total

SAMPLE_ROWS = 1024
"""More rows judge the centre and the candidates better, and cost the driver time."""
SHELLS, SHELLS_AN_OCTAVE = 512, 4
"""Rows are counted by their distance from the centre, over all that float32 can square."""
GAP, MOST_BEYOND = 14, 0.25
"""Rows are outliers beyond so many empty octaves of distance, if they are at most this share.

Much beyond it, float32 would lose the other rows beside them.
"""


@dataclass(frozen=True)
class DataStatistics:
    """The normalisation's `centre` and `scale`; and sampled `rows`, by ascending `numbers`."""

    centre: np.ndarray
    scale: float
    heaviest: float
    numbers: np.ndarray
    rows: np.ndarray
    weights: np.ndarray
    radius: float  # beyond which rows are outliers; infinite if none are
    unevenness: float  # of the squared distances from the centre: 1 if they are all alike

    @property
    def normalisation(self) -> Normalisation:
        return Normalisation(self.centre, self.scale)

    @cached_property
    def sample(self) -> np.ndarray:
        """The sampled rows, normalised."""
        return self.normalisation.apply(self.rows)

    def are_outliers(self, rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        distances = np.linalg.norm(np.subtract(rows, self.centre, dtype=np.float64), axis=1)
        return distances * _excess(weights, _usual(self.weights)) > self.radius


def data_statistics(table: Dataset, seed: int) -> DataStatistics:
    numbers = draw(np.random.default_rng(seed), table.n, SAMPLE_ROWS)
    rows, weights = gather(table, numbers)
    dtype = working_type(rows.dtype)
    centre = robust_centre(rows).astype(dtype)
    unit = _usual(np.abs(rows - centre).max(axis=1))
    seen = table.run(partial(_spread, centre, unit, _usual(weights)))
    if seen.heaviest == 0:
        raise InputError("every row has a weight of zero, so there is nothing to fit")
    scale, shape = scale_for(seen.extent, dtype), (unit * _gap(seen.shells), _uneven(seen.shells))
    return DataStatistics(centre, scale, seen.heaviest, numbers, rows, weights, *shape)


def _usual(sizes: np.ndarray) -> float:
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


def _excess(weights: np.ndarray | None, usual: float) -> Any:
    """A heavy row has the weighted error of one that is so many times as far out."""
    return 1.0 if weights is None else np.sqrt(np.maximum(weights / usual, 1))


def _gap(shells: np.ndarray) -> float:
    """A distance, in the unit of the middle shell, within the first gap that parts off outliers."""
    filled = np.flatnonzero(shells[1:]) + 1  # the first holds the rows at the centre
    beyond = 1 - np.cumsum(shells[filled[:-1]]) / shells[1:].sum()
    wide = np.diff(filled) > GAP * SHELLS_AN_OCTAVE
    for shell in filled[:-1][wide & (beyond <= MOST_BEYOND)]:
        return 2.0 ** float((shell + 2 - SHELLS // 2) / SHELLS_AN_OCTAVE)
    return math.inf


def _uneven(shells: np.ndarray) -> float:
    squares = 4.0 ** (np.arange(SHELLS) / SHELLS_AN_OCTAVE)
    return float(shells.sum() * (shells @ squares**2) / (shells @ squares) ** 2)


def draw(rng: np.random.Generator, n: int, count: int) -> np.ndarray:
    """Ascending row numbers: `count` of them at random, or all."""
    return np.arange(n) if count >= n else np.sort(rng.choice(n, count, replace=False))


def gather(table: Dataset, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows with these ascending numbers, and their weights."""
    rows, weights = zip(*table.run(partial(_gather, numbers)), strict=True)
    return np.concatenate(rows), np.concatenate(weights)


def within(numbers: np.ndarray, chunk: Chunk) -> slice:
    """The part of the ascending row `numbers` that falls in `chunk`."""
    return slice(*np.searchsorted(numbers, [chunk.start, chunk.start + len(chunk.rows)]))


def _gather(numbers: np.ndarray, chunk: Chunk) -> list[tuple[np.ndarray, np.ndarray]]:
    local = numbers[within(numbers, chunk)] - chunk.start
    weights = np.ones(len(local)) if chunk.weights is None else chunk.weights[local]
    return [(widened(chunk.rows[local]), weights)]


@dataclass(frozen=True)
class Spread:
    """The farthest that a value lies from the centre, the heaviest weight, and rows by shell."""

    extent: float
    heaviest: float
    shells: np.ndarray

    def __add__(self, other: Self) -> Self:
        extent, heaviest = max(self.extent, other.extent), max(self.heaviest, other.heaviest)
        return type(self)(extent, heaviest, self.shells + other.shells)


def _spread(centre: np.ndarray, unit: float, usual_weight: float, chunk: Chunk) -> Spread:
    def measure(span: slice) -> Spread:
        scratch = np.zeros((2, padded(len(centre))), centre.dtype)
        squares = np.empty(span.stop - span.start)
        weights = np.ones(len(squares)) if chunk.weights is None else chunk.weights[span]
        stored = Normalisation(centre, 1.0).stored(chunk.rows[span])
        extent = _extent(stored, 1 / unit, scratch, squares)
        with np.errstate(divide="ignore"):
            octaves = np.log2(squares) / 2 + np.log2(_excess(weights, usual_weight))
        shells = np.fmin(np.fmax(SHELLS_AN_OCTAVE * octaves + SHELLS // 2, 0), SHELLS - 1)
        counts = np.bincount(shells.astype(np.intp), minlength=SHELLS)
        return Spread(extent, float(weights.max()), counts)

    first, *rest = each(measure, spans(len(chunk.rows), 4 * BLOCK))
    return sum(rest, first)


@inlined
def _measure(row: Any, centre: Any, width: int, factor: float, bound: Any) -> Any:
    """The squared length of (row − centre) · factor, and `bound` widened by its values."""
    zero, factors = splat(centre, 0.0), splat(centre, factor)
    sums = most = zero
    for at in range(0, width, LANES):
        values = load(row, at) - load(centre, at)
        part = values * factors
        sums, most = sums + part * part, maximum(maximum(values, zero - values), most)
    return total(sums), maximum(most, bound)


@kernel
def _extent(
    stored: Stored, factor: float, scratch: Out[Matrix[Real]], squares: Out[Vector[np.float64]]
) -> float:
    """The farthest that a value lies from the centre. `scratch`: (2, padded d) zeros."""
    row, zeros, bound = scratch[0], scratch[1], splat(scratch, 0.0)
    for i in range(len(stored.raw)):
        if is_ready(stored, row):
            own = stored.raw[i].view(row.dtype)
            squares[i], bound = _measure(own, stored.centre, len(row), factor, bound)
        else:
            read_row(stored, i, row)
            squares[i], bound = _measure(row, zeros, len(row), factor, bound)
    return greatest(bound)
