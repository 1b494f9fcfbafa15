"""Each centroid's nearest others: among all of them, or among nearby cells where k is large."""

import math

import numpy as np

from re_dist.common.threads import each, spans
from re_dist.vectors.int8 import Int8Matrix
from re_dist.vectors.search import distances, matrix_spans, nearest, squared_norms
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
    pool = max(POOL_PER_ROOT * math.isqrt(k), POOL_PER_NEIGHBOUR * count, 1024)
    return k if 8 * pool > k else pool


def neighbours(centroids: np.ndarray, count: int) -> np.ndarray:
    """(k, count) int32: each centroid, then its nearest others in order.

    From k of about 10,000 on, the search costs k·√k, not k², and may miss a quarter of them.
    """
    k = len(centroids)
    if (pool := searched_for(k, count)) == k:
        return _among(centroids, k, count).astype(np.int32)
    cells, rankings = _cells(centroids)
    sizes = np.array([len(cell) for cell in cells])
    found = np.empty((k, count), np.int32)

    def search(cell: int) -> None:
        ranking = rankings[cell]
        near = ranking[: np.searchsorted(np.cumsum(sizes[ranking]), pool) + 1]
        numbers = np.concatenate([cells[other] for other in near])
        found[cells[cell]] = numbers[_among(centroids[numbers], sizes[cell], count)]

    each(search, np.flatnonzero(sizes).tolist())
    return found


def _cells(centroids: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """About 2√k cells of centroids; and for each cell, itself and the others by their use to it."""
    k = len(centroids)
    middles = centroids[:: math.isqrt(k) // 2].astype(np.float64)
    count = len(middles)
    for _ in range(2):
        homes = np.concatenate(each(lambda s: nearest(centroids[s], middles)[0], spans(k, 4096)))
        sizes = np.bincount(homes, minlength=count)
        cells = np.split(np.argsort(homes, kind="stable"), np.cumsum(sizes)[:-1])
        for cell in np.flatnonzero(sizes):
            middles[cell] = centroids[cells[cell]].mean(axis=0)

    def rank(cell: int) -> np.ndarray:
        members = centroids[cells[cell][:256]]
        squares = distances(np.vstack([members, middles[cell]]), middles)
        votes = np.bincount(_least(squares, VOTES).ravel(), minlength=count)
        votes[cell] = len(squares) + 1
        return np.lexsort((squares[-1], -votes))

    return cells, np.array(each(rank, range(count)), np.int32)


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
