"""The nearest of many long centroids: bytes rule most of them out, and float32 checks the rest.

Rounding moves a product x·c by at most ‖x − x̂‖·‖ĉ‖ + ‖x‖·‖c − ĉ‖. A centroid is ruled out only if
it is farther than one that was checked even after that much is taken off.
"""

from typing import Any, NamedTuple

import numpy as np

from re_dist.native import Array3, Matrix, Out, Vector, inlined, kernel
from re_dist.vectors.simd.bytes import (
    BLOCK,
    Packed,
    Tile,
    close_tile,
    measured,
    multiply,
    new_packed,
    new_tile,
    pack_centroid,
    pack_row,
    rounding_error,
)
from re_dist.vectors.simd.lanes import (
    LANES,
    aligned,
    fused,
    lanes_within,
    load,
    lowest_bit,
    maximum,
    minimum,
    padded,
    splat,
    squared_distance,
    store,
    where_less,
)
from re_dist.vectors.simd.tile import GROUP
from re_dist.vectors.tables import for_kernel

SLAB_BYTES, MOST_IN_A_SLAB = 1 << 20, 1024
"""Centroids that meet all the rows before the next do. More leave the cache."""
CHECKED_SHARE = 8
"""A row is given up once one centroid in so many was checked. A full search is then as quick."""
LARGEST = 1e30
STATE = _UNIT, _LENGTH, _ERROR, _LOWEST, _SECOND, _WINNER, _CHECKS = range(7)
"""What is kept of each row from one slab to the next."""


class Bounds(NamedTuple):
    """What rules centroids out."""

    packed: Packed
    bias: Vector[np.float32]  # half the squared length and the extra, rounded down
    lengths: Vector[np.float32]  # at least those of the rounded centroids
    errors: Vector[np.float32]  # of their rounding


class Table(NamedTuple):
    centroids: Matrix[np.float32]  # (k, padded d)
    extra: Vector[np.float32]  # added to squared distances
    tolerance: float
    bounds: Bounds


class Scratch(NamedTuple):
    tile: Tile
    row: Matrix[np.float32]  # (1, d in whole blocks)
    columns: Array3[np.int32]  # of each tile
    state: Array3[np.float32]  # (tiles, STATE, 16)
    lower_bounds: Matrix[np.float32]  # (a slab, 16) the least that each score can be
    limits: Vector[np.float32]  # (16,)


class Found(NamedTuple):
    """For each row, of the centroids that were checked. `second` is NaN if the row was given up."""

    labels: Vector[np.int32]
    first: Vector[np.float32]  # the two least squared distances
    second: Vector[np.float32]
    margins: Vector[np.float32]  # between the two nearest of all, as the bytes have it
    squares: Vector[np.float32]  # the row's own squared length


class Shortlist:
    """For (k, d) normalised centroids. `tolerance` is float32's error, by squared length."""

    def __init__(self, centroids: np.ndarray, extra: np.ndarray | None, tolerance: float) -> None:
        (k, d), self._d = centroids.shape, centroids.shape[1]
        packed = new_packed(k, d)
        bias, lengths, errors = np.zeros((3, len(packed.units)), np.float32)
        bias[k:] = np.inf
        added = np.zeros(k, np.float32) if extra is None else extra.astype(np.float32)
        singles = for_kernel(centroids, np.float32)
        self.table = Table(singles, added, tolerance, Bounds(packed, bias, lengths, errors))
        _pack(self.table, self._row(), self.table.bounds)

    def __call__(self, points: np.ndarray) -> Found:
        n, tile, tiles = len(points), new_tile(self._d), padded(len(points)) // LANES
        slab = padded(
            min(SLAB_BYTES // self._d, MOST_IN_A_SLAB, len(self.table.bounds.bias)), GROUP
        )
        scratch = Scratch(
            tile,
            self._row(),
            aligned((tiles, *tile.columns.shape), np.int32),
            aligned((tiles, len(STATE), LANES), np.float32),
            aligned((slab, LANES), np.float32),
            np.zeros(LANES, np.float32),
        )
        found = Found(np.zeros(n, np.int32), *np.full((4, n), np.inf, np.float32))
        if points.dtype != np.float32 or self._d % LANES:
            with np.errstate(over="ignore"):
                points = for_kernel(points, np.float32)
        _search(np.ascontiguousarray(points), self.table, scratch, found)
        return found

    def _row(self) -> np.ndarray:
        return aligned((1, padded(self._d, BLOCK)), np.float32)


@inlined
def _copy(rows: Any, i: int, row: Any) -> None:
    for at in range(0, rows.shape[1], LANES):
        store(row, at, load(rows, i * rows.shape[1] + at))


@kernel
def _pack(table: Table, row: Out[Matrix[np.float32]], bounds: Out[Bounds]) -> None:
    for j in range(len(table.centroids)):
        _copy(table.centroids, j, row)
        squares, longest, largest = measured(row, 0)
        pack_centroid(row, 0, longest, largest, bounds.packed, j)
        bounds.errors[j] = rounding_error(row, 0, bounds.packed.units[j])
        bounds.lengths[j] = np.sqrt(squares) + bounds.errors[j]
        bounds.bias[j] = (squares + table.extra[j]) * (0.5 - table.tolerance)


@inlined
def check(points: Any, i: int, table: Table, j: int, found: Found) -> None:
    square = squared_distance(points, i, table.centroids, j) + table.extra[j]
    found.second[i] = min(found.second[i], max(square, found.first[i]))
    if square < found.first[i]:
        found.first[i], found.labels[i] = square, j


@inlined
def limit(table: Table, found: Found, i: int) -> float:
    """The lower bound above which a centroid cannot beat row i's best."""
    slack = table.tolerance * (found.first[i] + found.squares[i])
    return (found.first[i] - found.squares[i]) / 2 + slack


@inlined
def lower_bound(score: Any, lengths: Any, errors: Any, bounds: Bounds, j: int) -> Any:
    """Centroid j's `score` in bytes, less what rounding may have added for sixteen rows."""
    bound = fused(errors, splat(bounds.bias, -bounds.lengths[j]), score)
    return fused(lengths, splat(bounds.bias, -bounds.errors[j]), bound)


@inlined
def _lower_bounds(
    tile: Tile, state: Any, bounds: Bounds, start: int, stop: int, lower_bounds: Any
) -> None:
    """The least that half of each squared distance, less the row's own square, can be."""
    units, lengths = load(state, _UNIT * LANES), load(state, _LENGTH * LANES)
    errors, winner = load(state, _ERROR * LANES), splat(state, -1.0)
    lowest, second = load(state, _LOWEST * LANES), load(state, _SECOND * LANES)
    for group in range(start, stop, GROUP):
        multiply(tile, bounds.packed, group)
        for j in range(group, group + GROUP):
            dot = load(tile.dots, (j - group) * LANES) * units
            score = fused(dot, splat(state, -bounds.packed.units[j]), splat(state, bounds.bias[j]))
            winner = where_less(score, lowest, splat(state, j), winner)
            second, lowest = minimum(second, maximum(score, lowest)), minimum(score, lowest)
            store(lower_bounds, (j - start) * LANES, lower_bound(score, lengths, errors, bounds, j))
    store(state, _LOWEST * LANES, lowest)
    store(state, _SECOND * LANES, second)
    store(state, _WINNER * LANES, winner)


@kernel
def _search(
    points: Matrix[np.float32], table: Table, scratch: Out[Scratch], found: Out[Found]
) -> None:
    n, k = len(points), len(table.centroids)
    for start in range(0, len(table.bounds.bias), len(scratch.lower_bounds)):
        stop = min(start + len(scratch.lower_bounds), len(table.bounds.bias))
        for first in range(0, n, LANES):
            state, size = scratch.state[first // LANES], min(LANES, n - first)
            tile = Tile(
                scratch.tile.rows, scratch.columns[first // LANES], state[_UNIT], scratch.tile.dots
            )
            if start == 0:
                for lane in range(size):
                    _copy(points, first + lane, scratch.row)
                    squares, longest, largest = measured(scratch.row, 0)
                    pack_row(scratch.row, 0, longest, largest, tile, lane)
                    found.squares[first + lane], state[_LENGTH, lane] = squares, np.sqrt(squares)
                    state[_ERROR, lane] = rounding_error(scratch.row, 0, tile.units[lane])
                    state[_LOWEST, lane] = state[_SECOND, lane] = np.inf
                    state[_CHECKS, lane] = k // CHECKED_SHARE if squares < LARGEST else -1
                close_tile(tile)
            _lower_bounds(tile, state, table.bounds, start, stop, scratch.lower_bounds)

            store(scratch.limits, 0, splat(scratch.limits, -np.inf))
            for lane in range(size):
                i, winner = first + lane, int(state[_WINNER, lane])
                if winner >= 0:
                    check(points, i, table, winner, found)
                if state[_CHECKS, lane] >= 0:
                    scratch.limits[lane] = limit(table, found, i)
            limits = load(scratch.limits, 0)
            for j in range(start, min(stop, k)):
                lanes = lanes_within(load(scratch.lower_bounds, (j - start) * LANES), limits)
                while lanes:
                    lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
                    if j != state[_WINNER, lane] and state[_CHECKS, lane] >= 0:
                        state[_CHECKS, lane] -= 1
                        check(points, first + lane, table, j, found)
    for i in range(n):
        state, lane = scratch.state[i // LANES], i % LANES
        found.margins[i] = 2 * (state[_SECOND, lane] - state[_LOWEST, lane])
        if state[_CHECKS, lane] < 0:
            found.second[i] = np.nan
