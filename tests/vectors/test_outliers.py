"""Far rows count as any others do, and sentinels do not spoil the model for the other rows."""

import faiss
import numpy as np
import pytest
from sklearn.cluster import KMeans as Theirs

from harness.contest import Contest
from harness.hard_rows import HardRows
from re_dist import OPQ, KMeans
from tests.index.kit import build, probe_all, recall, unit, vectors

ROWS, QUERIES = vectors(6000), vectors(300, seed=1)
pytestmark = pytest.mark.filterwarnings("error")


def spoilt(kind):
    """The rows with a fault, and which of them are clean."""
    rows, clean = ROWS.copy(), np.ones(len(ROWS), bool)
    odd = {"long": slice(7, None, 100), "many sentinels": slice(7, None, 10)}.get(kind, 7)
    clean[odd] = False
    if kind == "long":
        rows[odd] *= 30
    else:
        rows[odd, 3] = {"-9999": -9999, "1e30": 1e30}.get(kind, 1e15)
    return rows, clean


MODELS = {
    "kmeans": lambda **more: KMeans(128, steps=12, random_state=0, **more),
    "balanced": lambda **more: KMeans(64, steps=12, balance=True, random_state=0, **more),
    "opq": lambda **more: OPQ(4, bits=6, steps=6, random_state=0, **more),
}


@pytest.mark.parametrize("kind", ["1e15", "1e30", "many sentinels"])
@pytest.mark.parametrize("name", MODELS)
def test_the_clean_rows_keep_their_error_and_the_outliers_are_named(name, kind):
    rows, clean = spoilt(kind)
    with pytest.warns(UserWarning, match=rf"^{(~clean).sum()} rows? .*\(the array, row 7[;)]"):
        model = MODELS[name]().fit(rows)
    # The outliers are rows too, so the clean ones keep only the centroids that the others leave.
    alone = MODELS[name]()
    if name != "opq":
        alone.n_clusters = len(np.unique(model.labels_[clean]))
        assert alone.n_clusters >= 0.75 * model.n_clusters
    assert model.score(rows[clean]) > 1.02 * alone.fit(rows[clean]).score(rows[clean])


@pytest.mark.parametrize("kind", ["-9999", "long"])
def test_rows_that_are_merely_far_count_in_full(kind):
    rows, _ = spoilt(kind)
    theirs = Theirs(128, random_state=0).fit(rows.astype(np.float64))
    assert MODELS["kmeans"]().fit(rows).inertia_ < theirs.inertia_
    product = faiss.ProductQuantizer(16, 4, 6)
    product.train(rows)
    error = np.square(product.decode(product.compute_codes(rows)) - rows).sum()
    assert -MODELS["opq"]().fit(rows).score(rows) < error


def test_outliers_that_all_differ_take_the_centroids_that_lower_the_error_most():
    rows = ROWS.copy()
    rows[::100] *= 1e7
    with pytest.warns(UserWarning, match="60 rows"):
        model = KMeans(20, random_state=0).fit(rows)
    assert model.inertia_ < 1.02 * Theirs(20, random_state=0).fit(rows.astype("f8")).inertia_


@pytest.mark.parametrize(
    "options", [{"steps": 0}, {"pure": True, "steps": 5}, {"metric": "ip", "steps": 9}], ids=str
)
def test_a_sentinel_spoils_no_kind_of_kmeans(options):
    rows, clean = spoilt("1e15")
    with pytest.warns(UserWarning, match="row 7"):
        model = KMeans(64, random_state=0, **options).fit(rows)
    expected = KMeans(64, random_state=0, **options).fit(ROWS).score(rows[clean])
    assert model.score(rows[clean]) > 1.03 * expected


def test_a_sentinel_gets_its_own_centroid_and_keeps_it_when_training_goes_on():
    rows, _ = spoilt("1e15")
    with pytest.warns(UserWarning, match="row 7"):
        first = KMeans(8, steps=9, random_state=0).fit(rows).cluster_centers_
        again = KMeans(8, init=first[::-1], steps=0).fit(rows)
    np.testing.assert_array_equal(again.cluster_centers_[0], rows[7])
    assert np.flatnonzero(again.labels_ == 0).tolist() == [7]


def test_a_heavy_tail_and_repeated_rows_are_no_outliers():
    rng = np.random.default_rng(0)
    tail = rng.normal(size=(6000, 3)) * rng.lognormal(0, 1, (6000, 1))
    for rows in (tail, np.vstack([ROWS[:50], np.ones((6000, 16))])):
        assert KMeans(20, steps=5, random_state=0).fit(rows).report_["rows_used"] == len(rows)


def test_workers_set_the_same_rows_aside(ray_address):
    rows = np.tile(spoilt("many sentinels")[0], (2, 1))
    with pytest.warns(UserWarning, match="1,200 rows"):
        here, there = (MODELS["kmeans"](workers=n).fit(rows) for n in (None, 3))
    np.testing.assert_array_equal(here.cluster_centers_, there.cluster_centers_)


@pytest.mark.parametrize("factory", ["SQ6", "OPQ4_12,IVF16,PQ4", "IVF16,PQ2,Refine(SQ4)"])
def test_an_index_finds_as_much_among_the_clean_rows(factory, tmp_path):
    rows, _ = spoilt("1e15")
    with pytest.warns(UserWarning, match="row 7") as warned:
        index = probe_all(build(rows, tmp_path / "odd", factory))
    assert len(warned) == 1
    usual = probe_all(build(ROWS, tmp_path / "clean", factory)).search(QUERIES, 10)[1]
    assert recall(index.search(QUERIES, 10)[1], QUERIES, rows) > recall(usual, QUERIES, ROWS) - 0.03


@pytest.mark.parametrize("factory", ["SQ6", "IVF16,PQ4", "IVF16,PQ2,Refine(SQ4)"])
def test_long_rows_cost_an_index_no_more_than_they_cost_faiss(factory):
    hard = HardRows(0, (), spoilt("long")[0], None, QUERIES, 30 * QUERIES, 1, "l2")
    assert Contest(hard).index("", factory).losses == []


@pytest.mark.slow
def test_widely_spread_lengths_find_more_than_faiss_does(tmp_path):
    rng = np.random.default_rng(0)
    rows, queries = (
        (unit(x) * rng.lognormal(0, 1, (len(x), 1))).astype("f") for x in (ROWS, QUERIES)
    )
    theirs = faiss.index_factory(16, "IVF16,PQ4np")
    theirs.train(rows)
    theirs.add(rows)
    ours = build(rows, tmp_path, "IVF16,PQ4", steps=8)
    ours, theirs = (probe_all(index).search(queries, 10)[1] for index in (ours, theirs))
    assert recall(ours, queries, rows) > recall(theirs, queries, rows)
