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
NOTES = _UNIT, _LENGTH, _ERROR, _LOWEST, _SECOND, _WINNER, _CHECKS = range(7)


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
    notes: Array3[np.float32]  # (tiles, NOTES, 16)
    floors: Matrix[np.float32]  # (a slab, 16) the least that each score can be
    limits: Vector[np.float32]  # (16,)


class Found(NamedTuple):
    """For each row, of the centroids that were checked. `second` is NaN if the row was given up."""

    labels: Vector[np.int32]
    first: Vector[np.float32]  # the two least squared distances
    second: Vector[np.float32]
    margins: Vector[np.float32]  # between the two nearest of all, as the bytes have it
    squares: Vector[np.float32]  # the row's own squared length


class Shortlist:
    """For (k, d) centroids in a frame. `tolerance` is float32's error, by squared length."""

    def __init__(self, centroids: np.ndarray, extra: np.ndarray | None, tolerance: float) -> None:
        (k, d), self._d = centroids.shape, centroids.shape[1]
        packed = new_packed(k, d)
        bias, lengths, errors = np.zeros((3, len(packed.units)), np.float32)
        bias[k:] = np.inf
        added = np.zeros(k, np.float32) if extra is None else extra.astype(np.float32)
        singles = for_kernel(centroids, np.float32)
        self._table = Table(singles, added, tolerance, Bounds(packed, bias, lengths, errors))
        _pack(self._table, self._row(), self._table.bounds)

    def __call__(self, points: np.ndarray) -> Found:
        n, tile, tiles = len(points), new_tile(self._d), padded(len(points)) // LANES
        slab = padded(
            min(SLAB_BYTES // self._d, MOST_IN_A_SLAB, len(self._table.bounds.bias)), GROUP
        )
        scratch = Scratch(
            tile,
            self._row(),
            aligned((tiles, *tile.columns.shape), np.int32),
            aligned((tiles, len(NOTES), LANES), np.float32),
            aligned((slab, LANES), np.float32),
            np.zeros(LANES, np.float32),
        )
        found = Found(np.zeros(n, np.int32), *np.full((4, n), np.inf, np.float32))
        if points.dtype != np.float32 or self._d % LANES:
            with np.errstate(over="ignore"):
                points = for_kernel(points, np.float32)
        _search(np.ascontiguousarray(points), self._table, scratch, found)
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
def _check(points: Any, i: int, table: Table, j: int, found: Found) -> None:
    square = squared_distance(points, i, table.centroids, j) + table.extra[j]
    found.second[i] = min(found.second[i], max(square, found.first[i]))
    if square < found.first[i]:
        found.first[i], found.labels[i] = square, j


@inlined
def _floors(tile: Tile, notes: Any, bounds: Bounds, start: int, stop: int, floors: Any) -> None:
    """The least that half of each squared distance, less the row's own square, can be."""
    units, lengths = load(notes, _UNIT * LANES), load(notes, _LENGTH * LANES)
    errors, winner = load(notes, _ERROR * LANES), splat(notes, -1.0)
    lowest, second = load(notes, _LOWEST * LANES), load(notes, _SECOND * LANES)
    for group in range(start, stop, GROUP):
        multiply(tile, bounds.packed, group)
        for j in range(group, group + GROUP):
            dot = load(tile.dots, (j - group) * LANES) * units
            score = fused(dot, splat(notes, -bounds.packed.units[j]), splat(notes, bounds.bias[j]))
            winner = where_less(score, lowest, splat(notes, j), winner)
            second, lowest = minimum(second, maximum(score, lowest)), minimum(score, lowest)
            floor = fused(errors, splat(notes, -bounds.lengths[j]), score)
            store(
                floors, (j - start) * LANES, fused(lengths, splat(notes, -bounds.errors[j]), floor)
            )
    store(notes, _LOWEST * LANES, lowest)
    store(notes, _SECOND * LANES, second)
    store(notes, _WINNER * LANES, winner)


@kernel
def _search(points: Matrix[np.float32], table: Table, s: Out[Scratch], found: Out[Found]) -> None:
    n, k = len(points), len(table.centroids)
    for start in range(0, len(table.bounds.bias), len(s.floors)):
        stop = min(start + len(s.floors), len(table.bounds.bias))
        for first in range(0, n, LANES):
            notes, size = s.notes[first // LANES], min(LANES, n - first)
            tile = Tile(s.tile.rows, s.columns[first // LANES], notes[_UNIT], s.tile.dots)
            if start == 0:
                for lane in range(size):
                    _copy(points, first + lane, s.row)
                    squares, longest, largest = measured(s.row, 0)
                    pack_row(s.row, 0, longest, largest, tile, lane)
                    found.squares[first + lane], notes[_LENGTH, lane] = squares, np.sqrt(squares)
                    notes[_ERROR, lane] = rounding_error(s.row, 0, tile.units[lane])
                    notes[_LOWEST, lane] = notes[_SECOND, lane] = np.inf
                    notes[_CHECKS, lane] = k // CHECKED_SHARE if squares < LARGEST else -1
                close_tile(tile)
            _floors(tile, notes, table.bounds, start, stop, s.floors)

            store(s.limits, 0, splat(s.limits, -np.inf))
            for lane in range(size):
                i, winner = first + lane, int(notes[_WINNER, lane])
                if winner >= 0:
                    _check(points, i, table, winner, found)
                if notes[_CHECKS, lane] >= 0:
                    slack = table.tolerance * (found.first[i] + found.squares[i])
                    s.limits[lane] = (found.first[i] - found.squares[i]) / 2 + slack
            limits = load(s.limits, 0)
            for j in range(start, min(stop, k)):
                lanes = lanes_within(load(s.floors, (j - start) * LANES), limits)
                while lanes:
                    lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
                    if j != notes[_WINNER, lane] and notes[_CHECKS, lane] >= 0:
                        notes[_CHECKS, lane] -= 1
                        _check(points, first + lane, table, j, found)
    for i in range(n):
        notes, lane = s.notes[i // LANES], i % LANES
        found.margins[i] = 2 * (notes[_SECOND, lane] - notes[_LOWEST, lane])
        if notes[_CHECKS, lane] < 0:
            found.second[i] = np.nan
