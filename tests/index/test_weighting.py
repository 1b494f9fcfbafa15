"""Codes chosen for search."""

import itertools

import numpy as np
import pytest

from re_dist import InputError, build_index
from re_dist.index.model.codecs.weighting.search import WeightedSearch, Weighting
from tests.index.kit import build, index_bytes, probe_all, read, recall, report, unit, vectors

ROWS, QUERIES = unit(vectors(9000, 32)), unit(vectors(1000, 32, seed=1))
FACTORY = "OPQ8,IVF8,PQ8"


@pytest.mark.parametrize("by_distance", [False, True])
def test_the_search_is_two_sweeps_of_coordinate_descent_on_the_stated_loss(by_distance):
    rng = np.random.default_rng(0)
    codebooks, mix, points, targets = (
        rng.normal(size=shape).astype("f") for shape in [(3, 16, 2), (6, 6), (40, 6), (40, 6)]
    )
    weighting = Weighting(mix @ mix.T, mix[0], 0.5, -0.25, by_distance, 0.7, 0.3)
    start = rng.integers(16, size=(40, 3), dtype=np.uint8)

    def loss(i, code):
        e = targets[i] - codebooks[range(3), code].ravel().astype(float)
        mean = mix[0] + 0.5 * points[i] - 0.25 * (points[i] - targets[i])
        return e @ mix @ mix.T @ e + 0.7 * (mean @ e + by_distance * e @ e / 2 - 0.3) ** 2

    expected = start.copy()
    for i, _, m in itertools.product(range(40), range(2), range(3)):
        tried = np.where(np.arange(3) == m, np.arange(16)[:, None], expected[i])
        expected[i, m] = np.argmin([loss(i, code) for code in tried])
    np.testing.assert_array_equal(
        WeightedSearch(codebooks, weighting)(points, targets, start), expected
    )


@pytest.fixture(scope="module", params=["cosine", "l2"])
def built(request, tmp_path_factory):
    folder, metric = tmp_path_factory.mktemp("weighted"), request.param
    build(ROWS, folder / "weighted", FACTORY, metric=metric)
    build(ROWS, folder / "nearest", FACTORY, metric=metric, nearest_codes=True)
    build(ROWS, folder / "empty", FACTORY, metric=metric, train_only=True)
    return folder


@pytest.mark.slow
def test_they_find_more_than_the_nearest_codes_which_are_faisss(built):
    by_faiss = read(built / "empty")
    by_faiss.add(ROWS)
    weighted, nearest, theirs = (
        probe_all(index).search(QUERIES, 10)[1]
        for index in (read(built / "weighted"), read(built / "nearest"), by_faiss)
    )
    assert recall(weighted, QUERIES, ROWS) > recall(nearest, QUERIES, ROWS) + 0.01
    assert (nearest == theirs).mean() > 0.99
    assert "encoder.npz" not in report(built / "nearest")["files"]


@pytest.mark.slow
def test_adding_encodes_in_the_same_way(built, tmp_path):
    build_index(ROWS[:4096], tmp_path, add_to=built / "empty")
    build_index(ROWS[4096:], tmp_path, add_to=tmp_path, threads=1)
    assert index_bytes(tmp_path) == index_bytes(built / "weighted")
    (tmp_path / "encoder.npz").write_bytes(b"cut short")
    with pytest.raises(InputError, match=r"encoder\.npz.*damaged"):
        build_index(ROWS[:5], tmp_path, add_to=tmp_path)


def test_the_nearest_codes_stay_where_weighing_gains_nothing(tmp_path):
    rows = np.random.default_rng(0).normal(size=(5000, 2)).astype("f")
    build(rows, tmp_path, "PQ2")
    assert report(tmp_path)["training"]["codes"]["chosen"] == "nearest"
