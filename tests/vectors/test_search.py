import numpy as np
import pytest
from scipy.spatial.distance import cdist

from re_dist.vectors import search
from re_dist.vectors.search import Centroids, Codebooks, nearest, nearest_codewords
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


def long_rows(kind, rng, n, d):
    rows = rng.standard_normal((n, d))
    if kind == "a few large dimensions":
        rows[:, :3] *= 40
    elif kind == "unequal lengths":
        rows *= rng.lognormal(0, 2, (n, 1))
    elif kind == "tight clumps":
        rows = 1e-4 * rows + np.random.default_rng(0).normal(size=(3, d))[rng.integers(3, size=n)]
    elif kind == "ties":
        rows = rng.integers(2, size=(n, d)) * (np.arange(d) < 9)
    elif kind == "tiny":
        rows *= 1e-22
    return rows / 64


@pytest.mark.parametrize(("k", "d", "dtype"), [(70, 33, "f8"), (1100, 48, "f4"), (200, 700, "f4")])
@pytest.mark.parametrize(
    "kind", ["plain", "a few large dimensions", "unequal lengths", "tight clumps", "ties", "tiny"]
)
def test_the_shortlist_gives_faisss_answers(kind, k, d, dtype):
    rng = np.random.default_rng(3)
    centroids, rows = (long_rows(kind, rng, n, d).astype(dtype) for n in (k, 333))
    rows[:2] = centroids[5], np.full(d, 1e25)
    penalties = rng.random(k) * centroids.var()
    np.testing.assert_array_equal(Centroids(centroids)(rows)[0], nearest(rows, centroids)[0])
    np.testing.assert_array_equal(
        Centroids(centroids, penalties)(rows)[0], nearest(rows, centroids, penalties)[0]
    )


def test_the_shortlist_settles_nearly_all_ordinary_rows_and_knows_their_margins(monkeypatch):
    rng = np.random.default_rng(4)
    centroids, rows = (long_rows("plain", rng, n, 200).astype("f") for n in (1100, 500))
    asked = []
    monkeypatch.setattr(search, "nearest", lambda some, *_: asked.extend(some) or (0, 0))
    margins = Centroids(centroids)(rows)[1]
    assert len(asked) < 10
    squares = np.sort(cdist(rows, centroids, "sqeuclidean"), axis=1)
    assert np.corrcoef(margins, squares[:, 1] - squares[:, 0])[0, 1] > 0.95


def test_the_shortlist_takes_large_centroids_as_ray_delivers_them():
    centroids = np.random.default_rng(5).random((1100, 1024), np.float32)
    centroids.flags.writeable = False
    assert Centroids(centroids)(centroids[::100])[0].tolist() == list(range(0, 1100, 100))
