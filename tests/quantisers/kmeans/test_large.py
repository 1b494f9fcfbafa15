"""What keeps a large model small in memory changes no result. Here all tables count as large."""

import numpy as np
import pytest

from re_dist import KMeans
from re_dist.core.schedule import PLAIN
from re_dist.core.sharded import BLOCK, Chunk
from re_dist.engine.sizing import process_memory
from re_dist.quantisers.kmeans import relocation, statistics
from re_dist.quantisers.kmeans.memory import model_memory
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from re_dist.quantisers.kmeans.step import KMeansProblem
from re_dist.vectors import tables
from re_dist.vectors.refill import distinct
from re_dist.vectors.search import nearest
from re_dist.vectors.statistics import data_statistics

K, D = 64, 32


def blobs(n=5 * BLOCK, count=K):
    rng = np.random.default_rng(0)
    centres = 6 * rng.normal(size=(count, D))
    return (centres[np.arange(n) * count // n] + rng.normal(size=(n, D))).astype(np.float32)


def as_large(monkeypatch):
    monkeypatch.setattr(tables, "SLAB_VALUES", 10 * D)
    monkeypatch.setattr(statistics, "PIECE_VALUES", 7 * D)
    monkeypatch.setattr(statistics, "SHARED_VALUES", 0)
    monkeypatch.setattr(statistics, "SHARED_CLUSTERS", 0)


def fitted(rows, **more):
    settings = {"steps": 9, "max_iter": 2, "init": "random", "random_state": 0, "threads": 3}
    return KMeans(K, **settings | more).fit(rows)


@pytest.mark.parametrize(
    "more", [{}, {"search": "exact"}, {"balance": True}, {"metric": "cosine"}], ids=str
)
def test_pieces_slabs_and_shared_sums_give_the_same_bytes(more, monkeypatch):
    expected = fitted(blobs(), **more).cluster_centers_
    as_large(monkeypatch)
    np.testing.assert_array_equal(fitted(blobs(), **more).cluster_centers_, expected)


def test_streamed_chunks_add_to_one_table(tmp_path, monkeypatch):
    np.save(tmp_path / "rows.npy", blobs())
    expected = fitted(blobs()).cluster_centers_
    as_large(monkeypatch)
    memory = process_memory(D, 3) + model_memory(K, D, 3) + 5 * BLOCK * 20 + 2 * BLOCK * 4 * D
    found = fitted(tmp_path / "rows.npy", worker_memory=memory).cluster_centers_
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("workers", [1, 4])
def test_pieces_are_added_up_among_the_workers(workers, ray_address, monkeypatch):
    expected = fitted(blobs()).cluster_centers_
    monkeypatch.setattr("re_dist.engine.ray.pool.FAN_IN", 3)
    monkeypatch.setattr(statistics, "PIECE_VALUES", 7 * D)
    found = fitted(blobs(), workers=workers, threads=1).cluster_centers_
    np.testing.assert_array_equal(found, expected)


def test_a_worker_sends_only_the_clusters_that_its_rows_fell_in():
    rows = blobs()
    stats, plan = (
        data_statistics(Chunk(0, rows), 0),
        KMeansQuantiser(k=K, search="exact").plan(*rows.shape),
    )
    problem = KMeansProblem(plan, stats, len(rows), 0)
    start = problem.start(stats.normalisation.apply(rows[:: len(rows) // K]))
    (piece,) = problem.sweep(start, PLAIN).over([Chunk(BLOCK, rows[BLOCK : 2 * BLOCK])])
    touched = np.unique(np.arange(BLOCK, 2 * BLOCK) * K // len(rows))
    np.testing.assert_array_equal(piece.sums.numbers, touched)
    assert piece.sums.values.shape == (len(touched), D)
    assert len(piece.tallies.values) == len(touched)


def test_watching_only_the_worst_clusters_still_finds_every_blob(monkeypatch):
    monkeypatch.setattr(relocation, "WATCHED_VALUES", 0)
    assert relocation.watched_count(K, D) == K // 4
    assert fitted(blobs(), steps=24).error_ < 1.05 * D  # one blob missed would double it


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_search_in_slabs_finds_the_nearest_and_its_margin(dtype, monkeypatch):
    as_large(monkeypatch)
    rng = np.random.default_rng(1)
    points, centroids = (rng.normal(size=(n, D)).astype(dtype) for n in (500, 41))
    penalties = rng.uniform(-3, 3, 41)
    squares = np.square(points[:, None] - centroids).sum(axis=2) + penalties
    labels, margins = nearest(points, centroids, penalties)
    np.testing.assert_array_equal(labels, squares.argmin(axis=1))
    np.testing.assert_allclose(margins, np.diff(np.sort(squares)[:, :2])[:, 0], atol=1e-3)


def test_distinct_keeps_the_first_of_each_row_whatever_the_sign_of_zero():
    rows = np.array([[1, 0.0], [2, 3], [1, -0.0], [3, 2], [2, 3]])
    np.testing.assert_array_equal(distinct(rows), [[1, 0], [2, 3], [3, 2]])
