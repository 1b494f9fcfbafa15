"""A first look at a table: its frame, its spread, and a probe of rows for the driver."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from re_dist.core.bfloat16 import widened
from re_dist.core.sharded import BLOCK, Chunk, Table
from re_dist.core.threads import each, spans
from re_dist.errors import InputError
from re_dist.native import Matrix, Out, Real, Vector, inlined, kernel
from re_dist.vectors.frame import (
    Frame,
    Stored,
    is_ready,
    read_row,
    robust_centre,
    scale_for,
    working_type,
)
from re_dist.vectors.simd.lanes import LANES, greatest, load, maximum, padded, splat, total

PROBE_ROWS = 1024
"""More rows judge the centre and the candidate lists better, and cost the driver time."""
SHELLS, SHELLS_AN_OCTAVE = 512, 4
"""Rows are counted by their distance from the centre, over all that float32 can square."""


@dataclass(frozen=True)
class Survey:
    """The frame's `centre` and `scale`; and the probe `rows`, by their ascending `numbers`."""

    centre: np.ndarray
    scale: float
    heaviest: float
    numbers: np.ndarray
    rows: np.ndarray
    weights: np.ndarray
    shells: np.ndarray | None = None
    unit: float = 0.0  # the distance of the middle shell; 0 if nearly all rows are the same

    @property
    def frame(self) -> Frame:
        return Frame(self.centre, self.scale)

    @cached_property
    def probe(self) -> np.ndarray:
        """The probe rows in the frame."""
        return self.frame.enter(self.rows)


def look(table: Table, seed: int, by_weight: bool = False) -> Survey:
    """With `by_weight`, the shells count a row's weight as its distance."""
    numbers = draw(np.random.default_rng(seed), table.n, PROBE_ROWS)
    rows, weights = gather(table, numbers)
    dtype = working_type(rows.dtype)
    centre = robust_centre(rows).astype(dtype)
    sizes = weights if by_weight else np.abs(rows - centre).max(axis=1)
    unit = float(np.median(sizes[sizes > 0])) if np.mean(sizes > 0) > 0.05 else 0.0
    seen = table.run(Extent(centre, unit or 1.0, by_weight))
    if seen.heaviest == 0:
        raise InputError("every row has a weight of zero, so there is nothing to fit")
    scale = scale_for(seen.extent, dtype)
    return Survey(centre, scale, seen.heaviest, numbers, rows, weights, seen.shells, unit)


def draw(rng: np.random.Generator, n: int, count: int) -> np.ndarray:
    """Ascending row numbers: `count` of them at random, or all."""
    return np.arange(n) if count >= n else np.sort(rng.choice(n, count, replace=False))


def gather(table: Table, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows with these ascending numbers, and their weights."""
    rows, weights = zip(*table.run(Gather(numbers)), strict=True)
    return np.concatenate(rows), np.concatenate(weights)


def within(numbers: np.ndarray, chunk: Chunk) -> slice:
    """The part of the ascending row `numbers` that falls in `chunk`."""
    return slice(*np.searchsorted(numbers, [chunk.start, chunk.start + len(chunk.rows)]))


@dataclass(frozen=True)
class Gather:
    numbers: np.ndarray

    def __call__(self, chunk: Chunk) -> list[tuple[np.ndarray, np.ndarray]]:
        local = self.numbers[within(self.numbers, chunk)] - chunk.start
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


@dataclass(frozen=True)
class Extent:
    centre: np.ndarray
    unit: float
    by_weight: bool

    def __call__(self, chunk: Chunk) -> Spread:
        frame = Frame(self.centre, 1.0)

        def reach(span: slice) -> Spread:
            scratch = np.zeros((2, padded(len(self.centre))), frame.dtype)
            squares = np.empty(span.stop - span.start)
            weights = np.ones(len(squares)) if chunk.weights is None else chunk.weights[span]
            extent = _reach(frame.stored(chunk.rows[span]), 1 / self.unit, scratch, squares)
            with np.errstate(divide="ignore"):
                octaves = np.log2(weights / self.unit) if self.by_weight else np.log2(squares) / 2
            shells = np.fmin(np.fmax(SHELLS_AN_OCTAVE * octaves + SHELLS // 2, 0), SHELLS - 1)
            counts = np.bincount(shells.astype(np.intp), minlength=SHELLS)
            return Spread(extent, float(weights.max()), counts)

        first, *rest = each(reach, spans(len(chunk.rows), 4 * BLOCK))
        return sum(rest, first)


@inlined
def _measure(row: Any, centre: Any, width: int, factor: float, reach: Any) -> Any:
    """The squared length of (row − centre) · factor, and `reach` widened by its values."""
    zero, factors = splat(centre, 0.0), splat(centre, factor)
    sums = most = zero
    for at in range(0, width, LANES):
        values = load(row, at) - load(centre, at)
        part = values * factors
        sums, most = sums + part * part, maximum(maximum(values, zero - values), most)
    return total(sums), maximum(most, reach)


@kernel
def _reach(
    stored: Stored, factor: float, scratch: Out[Matrix[Real]], squares: Out[Vector[np.float64]]
) -> float:
    """The farthest that a value lies from the centre. `scratch`: (2, padded d) zeros."""
    row, zeros, reach = scratch[0], scratch[1], splat(scratch, 0.0)
    for i in range(len(stored.raw)):
        if is_ready(stored, row):
            own = stored.raw[i].view(row.dtype)
            squares[i], reach = _measure(own, stored.centre, len(row), factor, reach)
        else:
            read_row(stored, i, row)
            squares[i], reach = _measure(row, zeros, len(row), factor, reach)
    return greatest(reach)
