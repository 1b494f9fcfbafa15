"""A first look at a table: its frame, its heaviest weight, and a probe of rows for the driver."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from re_dist.core.sharded import BLOCK, Chunk, Table
from re_dist.core.threads import each, spans
from re_dist.errors import InputError
from re_dist.vectors.frame import (
    Frame,
    Stored,
    read_row,
    robust_centre,
    scale_for,
    working_type,
)
from re_dist.vectors.simd.lanes import kernel

PROBE_ROWS = 1024
"""More rows judge the centre and the candidate lists better, and cost the driver time."""


@dataclass(frozen=True)
class Survey:
    """The frame's `centre` and `scale`; and the probe `rows`, by their ascending `numbers`."""

    centre: np.ndarray
    scale: float
    heaviest: float
    numbers: np.ndarray
    rows: np.ndarray
    weights: np.ndarray

    @property
    def frame(self) -> Frame:
        return Frame(self.centre, self.scale)

    @cached_property
    def probe(self) -> np.ndarray:
        """The probe rows in the frame."""
        return self.frame.enter(self.rows)


def look(table: Table, seed: int) -> Survey:
    numbers = draw(np.random.default_rng(seed), table.n, PROBE_ROWS)
    rows, weights = gather(table, numbers)
    dtype = working_type(rows.dtype)
    centre = robust_centre(rows).astype(dtype)
    extent, heaviest = np.max(table.run(Extent(centre)), axis=0).tolist()
    if heaviest == 0:
        raise InputError("every row has a weight of zero, so there is nothing to fit")
    return Survey(centre, scale_for(extent, dtype), heaviest, numbers, rows, weights)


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
        return [(chunk.rows[local], weights)]


@dataclass(frozen=True)
class Extent:
    """How far a chunk's values lie from `centre`, and its heaviest weight."""

    centre: np.ndarray

    def __call__(self, chunk: Chunk) -> list[tuple[float, float]]:
        frame = Frame(self.centre, 1.0)

        def reach(span: slice) -> float:
            row, most = np.zeros((2, len(self.centre)), frame.dtype)
            _largest(frame.stored(chunk.rows[span]), row, most)
            return float(most.max())

        heaviest = 1.0 if chunk.weights is None else float(chunk.weights.max())
        return [(max(each(reach, spans(len(chunk.rows), 4 * BLOCK))), heaviest)]


@kernel
def _largest(stored: Stored, row: np.ndarray, most: np.ndarray) -> None:
    for i in range(len(stored.raw)):
        read_row(stored, i, row)
        for j in range(len(row)):
            most[j] = max(most[j], abs(row[j]))
