"""Lists are trained for a short scan."""

import json

import faiss
import numpy as np
import pytest

from re_dist import InputError, KMeans, build_index
from tests.index.kit import QUICK, build, keyed, read, recall, report, run, saved, vectors


def clumped(n, seed):
    """Most rows lie in three tight clumps, and the rest are sparse."""
    rng, centres = np.random.default_rng(seed), np.random.default_rng(9).normal(size=(3, 12))
    rows = rng.normal(size=(n, 12))
    dense = rng.random(n) < 0.7
    rows[dense] = 0.05 * rows[dense] + centres[rng.integers(3, size=dense.sum())]
    return rows.astype("f")


ROWS, QUERIES = clumped(12_000, 0), clumped(400, 1)


def scan(centroids, rows=ROWS, queries=QUERIES):
    """The vectors that a query scans, on average, for a 10@10 of 0.9."""
    labels, order = faiss.knn(rows, centroids, 1)[1][:, 0], faiss.knn(queries, centroids, 64)[1]
    homes = labels[faiss.knn(queries, rows, 10)[1]]
    found = (homes[:, :, None] == order[:, None]).mean(axis=(0, 1)).cumsum()
    return np.interp(0.9, [0, *found], [0, *np.bincount(labels)[order].mean(axis=0).cumsum()])


def centroids_of(index):
    return faiss.extract_index_ivf(index).quantizer.reconstruct_n(0, 64)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"preset": "fast"}, {"search": "exact"}], ids=str)
def test_clumped_rows_scan_less_than_under_squared_error_or_faiss(options):
    balanced, plain = (
        KMeans(64, balance=balance, random_state=0, **options).fit(ROWS) for balance in (1, 0)
    )
    theirs = faiss.Kmeans(12, 64)
    theirs.train(ROWS)
    assert scan(balanced.cluster_centers_) < scan(theirs.centroids)
    assert scan(balanced.cluster_centers_) < 0.7 * scan(plain.cluster_centers_)
    assert plain.inertia_ < balanced.inertia_


def test_the_command_the_estimator_and_the_index_have_the_same_centroids(tmp_path, ray_address):
    file = saved(tmp_path / "rows.npy", ROWS)
    assert run("kmeans", file, "-k", 64, "--balance", "--preset", "fast", "-o", tmp_path / "k") == 0
    expected = np.load(tmp_path / "k/centroids.npy")
    model = KMeans(64, balance=True, preset="fast", random_state=0, workers=3).fit(file)
    np.testing.assert_array_equal(model.cluster_centers_, expected)
    index = build(ROWS, tmp_path / "index", "IVF64,Flat", steps=None, threads=1)
    np.testing.assert_array_equal(centroids_of(index), expected)
    assert KMeans.load(tmp_path / "k").balance is True


def test_rows_of_one_length_get_centroids_of_one_length():
    rows = 7 * ROWS / np.linalg.norm(ROWS, axis=1, keepdims=True)
    for some, equal in ((rows, True), (ROWS + 5000, False)):
        centroids = KMeans(20, balance=True, steps=9).fit(some).cluster_centers_
        assert (np.ptp(np.linalg.norm(centroids, axis=1)) < 0.01) == equal


@pytest.mark.parametrize("options", [{"pure": True}, {"n_init": 2}], ids=str)
def test_balance_refuses_what_only_serves_squared_error(options):
    with pytest.raises(InputError, match="balance"):
        KMeans(4, balance=True, **options).fit(ROWS)


def test_the_report_gives_the_sizes_and_the_scan(tmp_path):
    index = build(ROWS, tmp_path, "IVF64,Flat")
    lists, sizes = report(tmp_path)["lists"], [index.get_list_size(i) for i in range(64)]
    assert [lists[name] for name in ("smallest", "median", "largest")] == [
        *np.quantile(sizes, [0, 0.5, 1])
    ]
    assert lists["imbalance"] == pytest.approx(index.invlists.imbalance_factor())
    faiss.cvar.indexIVF_stats.reset()
    index.search(QUERIES, 1)
    scanned = faiss.cvar.indexIVF_stats.ndis / len(QUERIES)
    assert lists["expected_scan"]["mean"] == pytest.approx(scanned, rel=0.1)
    assert lists["expected_scan"]["p99"] > scanned


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_a_target_recall_needs_no_queries(metric, tmp_path):
    rows, queries = vectors(5000), vectors(1000, seed=1)
    made = build_index(rows, tmp_path, factory="IVF128,Flat", metric=metric, target_recall=0.9)
    index = read(tmp_path)
    assert made["nprobe"] == index.nprobe < 11
    assert recall(index.search(queries, 10)[1], queries, rows, metric) > 0.885
    index.nprobe -= 1
    assert recall(index.search(queries, 10)[1], queries, rows, metric) < 0.915


@pytest.mark.slow
def test_rows_held_back_do_not_count_themselves_and_are_named_as_such(tmp_path, capsys):
    rows = vectors(300)
    file = keyed(tmp_path / "rows.parquet", rows, [f"row {i}" for i in range(300)])
    words = ("--factory", "IVF4,Flat", "--id-column", "key", "--target-recall", 1, *QUICK)
    assert run("index", file, *words, "-o", tmp_path / "index") == 0
    assert "300 rows of the index, each held back" in capsys.readouterr().out
    truth = np.load(tmp_path / "index/evaluation/truth.npy")
    np.testing.assert_array_equal(truth, faiss.knn(rows, rows, 11)[1][:, 1:])
    assert run("evaluate", tmp_path / "index", "--nprobe", 4, "-o", tmp_path / "again") == 0
    results = json.loads((tmp_path / "again/report.json").read_text())["results"]
    assert results[0]["recall"]["10@10"] == 1


@pytest.mark.parametrize("seed", range(6))
def test_balancing_leaves_no_far_clump_in_anothers_list(seed):
    rng = np.random.default_rng(seed)
    rows = 100 * rng.normal(size=(16, 8))[np.arange(4000) % 16] + rng.normal(size=(4000, 8))
    model = KMeans(16, balance=True, random_state=seed).fit(rows.astype(np.float32))
    assert np.bincount(model.labels_).tolist() == [250] * 16
