"""The search in cells, against distances in float64."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from re_dist.vectors.cells import Cells, CellSearch
from re_dist.vectors.ranking import Chosen, least, squares_about
from re_dist.vectors.search import Codebooks


def on_a_sheet(n, d=40, seed=0):
    """Rows with six degrees of freedom, so that near cells hold their neighbours."""
    axes = np.random.default_rng(99).normal(size=(6, d))
    return (np.random.default_rng(seed).normal(size=(n, 6)) @ axes / 32).astype(np.float32)


def excess(rows, centroids, labels):
    """Each row's squared distance to its label, over that to its nearest centroid."""
    squares = cdist(rows, centroids, "sqeuclidean")
    return squares[np.arange(len(rows)), labels] / squares.min(axis=1)


@pytest.mark.parametrize("d", [3, 40, 130])
@pytest.mark.parametrize("visits", [1, 5])
def test_a_row_finds_the_nearest_centroid_of_the_cells_that_it_visits(d, visits):
    centroids, rows = on_a_sheet(1001, d), on_a_sheet(333, d, seed=1)
    cells = Cells(centroids)
    visited = (cells.closest(rows, visits)[:, :, None] == cells.homes).any(axis=1)
    squares = np.where(visited, cdist(rows, centroids, "sqeuclidean"), np.inf)
    np.testing.assert_array_equal(cells.nearest(rows, visits).labels, squares.argmin(axis=1))


def test_few_cells_give_nearly_every_row_its_nearest_whatever_its_block():
    centroids, rows = on_a_sheet(4000) + 1000, on_a_sheet(4200, seed=1) + 1000
    search = CellSearch(centroids)
    assert 0 < search.visits < 20
    labels = search(rows)
    assert (excess(rows[:1500], centroids, labels[:1500]) == 1).mean() > 0.99
    order = np.random.default_rng(0).permutation(len(rows))
    parts = np.split(rows[order], [1, 2, 19, 700])
    np.testing.assert_array_equal(np.concatenate([search(part) for part in parts]), labels[order])


def tight_clumps(n, seed):
    return on_a_sheet(n, seed=seed) / 1e4 + on_a_sheet(3, seed=7)[np.arange(n) % 3]


def with_sentinels(n, seed):
    rows = on_a_sheet(n, seed=seed)
    rows[::500] *= 1e18
    return rows


def noise(n, seed):
    return np.random.default_rng(seed).normal(size=(n, 64)).astype(np.float32)


def copies(n, seed):
    return on_a_sheet(5, seed=seed)[np.arange(n) % 5]


@pytest.mark.parametrize("make", [tight_clumps, with_sentinels, noise, copies])
def test_where_cells_mislead_rows_still_find_their_nearest(make):
    centroids, rows = make(3000, 0), make(600, 1)
    assert (excess(rows, centroids, CellSearch(centroids)(rows)) < 1 + 1e-5).mean() > 0.99


def test_a_row_too_long_for_float32_is_searched_exactly():
    centroids = on_a_sheet(3000)
    rows = np.vstack([centroids[:9], 1e20 * centroids[9:10]])
    exact = Codebooks(centroids[None]).nearest(rows)[:, 0]
    np.testing.assert_array_equal(CellSearch(centroids)(rows), exact)


def test_distances_in_int8_are_as_fine_as_the_origin_is_near():
    points = np.pad(on_a_sheet(90) + 50, ((0, 0), (0, 8)))
    left, right = np.arange(3, 40, 2), np.arange(89, 20, -1)
    found = squares_about(points[0], Chosen(points, left), Chosen(points, right))
    lengths = np.linalg.norm(points - points[0], axis=1)
    wrong = np.abs(found - cdist(points[left], points[right], "sqeuclidean"))
    assert (wrong <= 0.02 * np.outer(lengths[left], lengths[right])).all()


@pytest.mark.parametrize("width", [7, 3000, 20_000])
def test_the_least_come_in_order(width):
    squares = np.random.default_rng(0).exponential(size=(9, width)).astype(np.float32)
    found = np.take_along_axis(squares, least(squares.copy(), 7), axis=1)
    np.testing.assert_allclose(found, np.sort(squares)[:, :7], rtol=2e-3)
