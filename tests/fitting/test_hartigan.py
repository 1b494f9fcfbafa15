import numpy as np
import pytest
from scipy.spatial.distance import cdist

from harness.hartigan import hartigan
from harness.synthetic import K_B, SIZES_B, synthetic_a, synthetic_b


def sum_of_squares(rows, labels):
    return sum(np.sum((rows[labels == c] - rows[labels == c].mean(0)) ** 2) for c in set(labels))


@pytest.mark.slow
def test_hartigan_gains_where_lloyd_has_stopped():
    # Row 2 is nearer to 1 than to 3.2, yet moving it takes the sum of squares from 2 to 0.72.
    rows = np.array([[0.0], [2.0], [3.2]])
    np.testing.assert_allclose(hartigan(rows, np.array([[1.0], [3.2]])), [[0], [2.6]], atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_no_single_move_improves_on_hartigan(seed):
    rows = np.random.default_rng(seed).normal(size=(40, 3))
    centroids = hartigan(rows, rows[:5])
    labels = cdist(rows, centroids).argmin(axis=1)
    reached = sum_of_squares(rows, labels)
    assert np.sum((rows - centroids[labels]) ** 2) == pytest.approx(reached)
    for i, other in np.ndindex(40, 5):
        moved = np.where(np.arange(40) == i, other, labels)
        assert sum_of_squares(rows, moved) >= reached - 1e-9


def test_hartigan_ends_on_repeated_rows_and_fills_an_empty_cluster():
    rows = np.repeat([[0.1], [0.7], [5.3]], 7, axis=0)
    found = hartigan(rows, np.array([[0.0], [5.0], [99.0]]))
    np.testing.assert_allclose(np.sort(found.ravel()), [0.1, 0.7, 5.3])


def test_the_synthetic_sets_are_as_described():
    assert synthetic_a().shape == synthetic_b().shape == (1000, 2)
    rows, labels = synthetic_b(), np.repeat(np.arange(K_B), SIZES_B)
    centres = [rows[labels == c].mean(axis=0) for c in range(K_B)]
    assert np.mean(cdist(rows, centres).argmin(axis=1) == labels) > 0.99
