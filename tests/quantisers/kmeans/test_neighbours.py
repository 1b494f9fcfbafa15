import numpy as np
import pytest
from scipy.spatial.distance import cdist

from re_dist.quantisers.kmeans.neighbours import neighbours


@pytest.mark.parametrize("k", [10, 300, 5000])
def test_neighbours_start_with_the_centroid_and_come_in_order(k):
    centroids = np.random.default_rng(2).uniform(-1, 1, (k, 12)).astype("f")
    centroids[7] = centroids[3]
    lists = neighbours(centroids, 10)
    np.testing.assert_array_equal(lists[:, 0], np.arange(k))
    exact = cdist(centroids[:50], centroids)
    listed = np.take_along_axis(exact, lists[:50], axis=1)
    np.testing.assert_allclose(listed, np.sort(exact, axis=1)[:, :10], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("distinct", [17_000, 400])
def test_very_many_centroids_get_most_of_their_nearest_neighbours(distinct):
    points = np.random.default_rng(3).uniform(-1, 1, (distinct, 12)).astype("f")
    centroids = points[np.arange(17_000) % distinct]
    lists = neighbours(centroids, 10)
    np.testing.assert_array_equal(lists[:, 0], np.arange(17_000))
    assert np.diff(np.sort(lists, axis=1)).all()
    exact = cdist(centroids[::100], centroids)
    listed = np.take_along_axis(exact, lists[::100], axis=1)
    assert (np.diff(listed) > -1e-5).all()
    assert (listed <= np.sort(exact, axis=1)[:, 9:10]).mean() > 0.7


@pytest.mark.parametrize("width", [1.0, 1e-3], ids=["spread", "tight clumps"])
def test_many_long_centroids_are_ordered_in_bytes_to_within_a_few_percent(width):
    rng = np.random.default_rng(4)
    middles = rng.normal(size=(7, 250))[np.arange(1100) % 7]
    centroids = ((middles + width * rng.normal(size=middles.shape)) / 16).astype("f")
    lists = neighbours(centroids, 20)
    np.testing.assert_array_equal(lists[:, 0], np.arange(1100))
    exact = cdist(centroids[::20], centroids, "sqeuclidean")
    listed = np.take_along_axis(exact, lists[::20], axis=1)
    np.testing.assert_allclose(listed, np.sort(exact, axis=1)[:, :20], rtol=0.03)


@pytest.mark.parametrize("width", [1.0, 1e-3, 0.0], ids=["spread", "tight clumps", "copies"])
def test_very_many_long_centroids_get_near_neighbours_from_their_cells(width):
    rng = np.random.default_rng(5)
    middles = rng.normal(size=(300, 5))[np.arange(8200) % 300]
    sheet = middles + width * rng.normal(size=middles.shape)
    centroids = (sheet @ rng.normal(size=(5, 40)) / 32).astype("f")
    lists = neighbours(centroids, 20)
    np.testing.assert_array_equal(lists[:, 0], np.arange(8200))
    assert np.diff(np.sort(lists, axis=1)).all()
    exact = cdist(centroids[::50], centroids, "sqeuclidean")
    listed = np.take_along_axis(exact, lists[::50], axis=1)
    assert (listed <= np.sort(exact, axis=1)[:, 19:20]).mean() > 0.9
