"""Each centroid's nearest others: among all of them, or among nearby cells where k is large."""

import math

import numpy as np

from re_dist.common.threads import each
from re_dist.vectors.cells import LEAST_IN_CELLS, Cells
from re_dist.vectors.int8 import Int8Matrix
from re_dist.vectors.ranking import Chosen, least, squares_about
from re_dist.vectors.search import distances, matrix_spans, squared_norms
from re_dist.vectors.simd.bytes import DIMENSIONS

POOL_PER_ROOT, POOL_PER_NEIGHBOUR = 12, 16
"""Centroids searched for a cell, by √k and by the neighbours. More miss fewer, and take longer."""
VOTES = 8
"""Nearby cells that each centroid names. More reach farther, and rank the cells less sharply."""
INT8_SHARE = 0.1
"""In int8, neighbours are ordered beyond this share of a squared length, to about 5% of it."""
LEAST_INT8_WORK = 1 << 28
"""Fewer multiplications take a few milliseconds in float32, which gives the exact order."""
INDEX_BITS = 21


def searched_for(k: int, count: int) -> int:
    """The centroids among which each one's `count` neighbours are sought."""
    pool = max(POOL_PER_ROOT * math.isqrt(k), POOL_PER_NEIGHBOUR * count)
    return k if k < LEAST_IN_CELLS else min(k, pool)


def neighbours(centroids: np.ndarray, count: int) -> np.ndarray:
    """(k, count) int32: each centroid, then its nearest others in order.

    Among very many the search costs k·√k, not k², and may miss a quarter of them.
    """
    k = len(centroids)
    if (pool := searched_for(k, count)) == k:
        return _among(centroids, k, count).astype(np.int32)
    cells, found = Cells(centroids), np.empty((k, count), np.int32)
    sizes = np.array([len(cell) for cell in cells.members])

    def search(cell: int) -> None:
        ranking = _ranking(cells, cell)
        near = ranking[: np.searchsorted(np.cumsum(sizes[ranking]), pool) + 1]
        numbers = np.concatenate([cells.members[other] for other in near])
        if centroids.shape[1] in DIMENSIONS:
            places = _about_middle(centroids, cells, cell, numbers, count)
        else:
            places = _among(centroids[numbers], sizes[cell], count)
        found[cells.members[cell]] = numbers[places]

    each(search, range(len(sizes)))
    return found


def _about_middle(
    centroids: np.ndarray, cells: Cells, cell: int, numbers: np.ndarray, count: int
) -> np.ndarray:
    """`_among` for the members that lead `numbers`. Measured from the middle, int8 loses little."""
    middle, others = cells.middles[cell], Chosen(cells.centroids, numbers)

    def closest(span: slice) -> np.ndarray:
        squares = squares_about(middle, Chosen(cells.centroids, some := numbers[span]), others)
        np.fill_diagonal(squares[:, span], np.inf)
        blurred = INT8_SHARE * squared_norms(cells.centroids[some] - middle)
        if len(close := np.flatnonzero(squares.min(axis=1) <= blurred)):
            squares[close] = distances(centroids[some[close]], centroids[numbers])
        np.fill_diagonal(squares[:, span], -1)
        return least(squares, count)

    return np.concatenate(each(closest, matrix_spans(len(cells.members[cell]), len(numbers))))


def _ranking(cells: Cells, cell: int) -> np.ndarray:
    """The cell itself, and then the others by their use to it."""
    members, count = cells.centroids[cells.members[cell][:256]], len(cells.middles)
    squares = distances(np.vstack([members, cells.middles[cell]]), cells.middles)
    votes = np.bincount(_least(squares, min(VOTES, count)).ravel(), minlength=count)
    votes[cell] = len(squares) + 1
    return np.lexsort((squares[-1], -votes))


def _among(points: np.ndarray, first: int, count: int) -> np.ndarray:
    """The neighbours of the `first` points among them all."""
    pays = points.shape[1] in DIMENSIONS and first * points.size >= LEAST_INT8_WORK
    int8 = Int8Matrix(points.T) if pays else None
    norms = squared_norms(points).astype(np.float32)

    def apart(span: slice) -> np.ndarray:
        if int8 is None:
            return distances(points[span], points)
        squares = int8.after(-2 * points[span])
        squares += norms
        squares += norms[span, None]
        np.fill_diagonal(squares[:, span], np.inf)
        if len(close := np.flatnonzero(squares.min(axis=1) <= INT8_SHARE * norms[span])):
            squares[close] = distances(points[span][close], points)
        return squares

    def closest(span: slice) -> np.ndarray:
        squares = apart(span)
        np.fill_diagonal(squares[:, span], -1)
        return _least(squares, count)

    return np.concatenate(each(closest, matrix_spans(first, len(points))))


def _least(squares: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's `count` least float32 values, in order. One may be negative."""
    height, width = squares.shape
    # The minima of a few groups of columns give a limit that little more than `count` are within.
    groups = min(width, 3 * count)
    minima = squares[:, : width // groups * groups].reshape(height, -1, groups).min(axis=1)
    limits = np.partition(minima, count - 1, axis=1)[:, count - 1, None]
    rows, columns = np.divmod(np.flatnonzero(squares <= limits), width)
    # Floats above 0 sort as their bits do, so one integer holds a row, a value and its column.
    values = squares[rows, columns]
    ranks = np.where(values < 0, 0, np.abs(values).view(np.int32) + 1)
    keys = np.sort((rows << 31 | ranks) << INDEX_BITS | columns)
    places = np.searchsorted(rows, np.arange(height))[:, None] + np.arange(count)
    return keys[places] & ((1 << INDEX_BITS) - 1)
