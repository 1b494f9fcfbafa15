import numpy as np
import pytest
from scipy.spatial.distance import cdist

from re_dist.vectors.search import Codebooks, nearest, nearest_codewords
from re_dist.vectors.subspaces import Subspaces


def tight_clumps(rng, n):
    centres = np.random.default_rng(0).uniform(-1, 1, (8, 24))
    return (centres[rng.integers(8, size=n)] + 1e-4 * rng.standard_normal((n, 24))).astype("f")


def test_nearest_is_right_where_float32_products_are_not():
    rng = np.random.default_rng(1)
    rows, centroids = tight_clumps(rng, 6000), tight_clumps(rng, 100)
    np.testing.assert_array_equal(nearest(rows, centroids)[0], cdist(rows, centroids).argmin(1))


@pytest.mark.parametrize("shape", [(1, 2, 1), (1, 37, 100), (16, 256, 8), (5, 16, 3)])
@pytest.mark.parametrize(("offset", "apart"), [(0, 0), (1e4, 0), (0, 1e3)])
def test_the_nearest_codeword_is_that_of_a_float64_search(shape, offset, apart):
    """`apart` makes two tight clumps, which no centring can bring to the origin."""
    (subspaces, size, length), rng = shape, np.random.default_rng(0)

    def draw(count):
        clumps = apart * rng.integers(2, size=(subspaces, count, 1))
        return (rng.normal(size=(subspaces, count, length)) + offset + clumps).astype("f4")

    words, parts = draw(size), draw(203)
    found = Codebooks(words).nearest(np.hstack(parts))
    distances = np.square(parts[:, :, None].astype("f8") - words[:, None]).sum(axis=3)
    chosen = np.take_along_axis(distances, found.T[:, :, None], axis=2)[:, :, 0]
    np.testing.assert_allclose(chosen, distances.min(axis=2), rtol=1e-4)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_compiled_shortcut_gives_faisss_answers_even_for_ties(dtype):
    rng = np.random.default_rng(2)
    words, rows = (
        rng.integers(-3, 4, shape).astype(dtype) / 4 for shape in [(5, 64, 3), (999, 15)]
    )
    expected = nearest_codewords(rows, words)
    np.testing.assert_array_equal(nearest_codewords(rows, words, Subspaces(words)), expected)
