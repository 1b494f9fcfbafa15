import numpy as np
import pytest

from re_dist.index.nearest import Codebooks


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
