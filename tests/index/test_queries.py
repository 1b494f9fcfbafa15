"""Indexes that are trained for the user's queries."""

import faiss
import numpy as np
import pytest

import re_dist
from re_dist.errors import InputError
from re_dist.index.model.query_metric import QueryMetric
from tests.index import kit
from tests.index.kit import (
    QUICK,
    build,
    comparable,
    index_bytes,
    keyed,
    probe_all,
    read,
    recall,
    report,
    run,
    saved,
    vectors,
)

FACTORY = "IVF16,Flat"


def unlike(n, queries, seed=0):
    """Rows of unequal length, and queries that lie to one side and care for a few axes."""
    axes = np.linalg.qr(np.random.default_rng(99).normal(size=(16, 16)))[0]
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(n, 16)) * rng.lognormal(0, 0.3, (n, 1))
    asked = (rng.normal(size=(queries, 16)) * 0.7 ** np.arange(16) + np.eye(16)[3]) @ axes
    return rows.astype("f4"), asked.astype("f4")


ROWS, QUERIES = unlike(5000, 1600)
SAMPLE, UNSEEN = QUERIES[:1200], QUERIES[1200:]


def scanned(index, queries, rows, metric):
    """The rows that FAISS compares with a query, for a 10@10 of 0.9."""
    lists = faiss.extract_index_ivf(index)
    for nprobe in range(1, lists.nlist + 1):
        lists.nprobe = nprobe
        faiss.cvar.indexIVF_stats.reset()
        if recall(index.search(queries, 10)[1], queries, rows, metric) >= 0.9:
            return faiss.cvar.indexIVF_stats.ndis / len(queries)


def spoilt(value):
    queries = vectors(200, seed=1)
    queries[150] = value
    return queries


@pytest.mark.parametrize(
    ("queries", "cause"),
    [
        (vectors(99), "99 different queries, and training needs 100"),
        (np.tile(vectors(20), (50, 1)), "20 different queries"),
        (vectors(200, d=8), "has 8 dimensions, and the index has 16"),
        (spoilt(np.nan), "row 150.*NaN"),
        (spoilt(0), "row 150.*is zero"),
    ],
)
def test_bad_queries_are_refused_before_anything_is_written(queries, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        build(vectors(500), tmp_path / "index", FACTORY, queries=queries, metric="cosine")
    assert not (tmp_path / "index").exists()


def test_the_nprobe_is_tuned_on_queries_that_are_held_back(tmp_path):
    rows, queries = vectors(3000), np.random.default_rng(0).normal(size=(1200, 16)).astype("f4")
    plain = build(rows, tmp_path / "rows", "IVF64,Flat", target_recall=0.95)
    index = build(rows, tmp_path / "real", "IVF64,Flat", target_recall=0.95, queries=queries[:800])
    unseen = queries[800:]
    assert recall(plain.search(unseen, 10)[1], unseen, rows) < 0.9
    assert recall(index.search(unseen, 10)[1], unseen, rows) > 0.93
    by_rows, real = report(tmp_path / "rows"), report(tmp_path / "real")
    assert (by_rows["tuning"]["rests_on"], by_rows["training"]["queries"]) == ("rows", None)
    assert (real["tuning"]["rests_on"], real["tuning"]["queries"]["rows"]) == ("queries", 200)
    assert real["training"]["queries"]["trained_on"] == 600


def test_other_queries_make_another_job(tmp_path):
    rows, options = vectors(500), {"factory": FACTORY, "preset": "fast", "resume": True}
    re_dist.build_index(rows, tmp_path, queries=vectors(200, seed=1), **options)
    tuned = re_dist.build_index(
        rows, tmp_path, queries=vectors(200, seed=1), target_recall=0.9, **options
    )
    assert (tuned["tuning"]["rests_on"], tuned["tuning"]["queries"]["rows"]) == ("queries", 50)
    for other in (vectors(200, seed=2), None):
        with pytest.raises(InputError, match="queries"):
            re_dist.build_index(rows, tmp_path, queries=other, **options)


def test_queries_may_be_in_another_format_and_may_tune_an_add(tmp_path, capsys):
    rows, out = keyed(tmp_path / "a.parquet", vectors(500), np.arange(500)), tmp_path / "index"
    more = keyed(tmp_path / "b.parquet", vectors(100, seed=2), np.arange(500, 600))
    common = "--column", "vector", "--id-column", "key", "-o", out
    common += "--queries", saved(tmp_path / "queries.npy", vectors(200, seed=1))
    assert run("index", rows, "--factory", FACTORY, *QUICK, *common) == 0
    assert run("index", more, "--add-to", out, *common) == 2
    assert "--queries can only tune it" in capsys.readouterr().err
    assert run("index", more, "--add-to", out, "--target-recall", 0.9, *common) == 0
    assert report(out)["tuning"]["rests_on"] == "queries"


@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
def test_lists_for_the_queries_scan_less_and_hide_no_row(metric, tmp_path):
    scans = {}
    for count in (0, 200, 1200):
        queries = SAMPLE[:count] if count else None
        index = build(ROWS, tmp_path / str(count), "IVF64,Flat", metric=metric, queries=queries)
        scans[count] = scanned(index, UNSEEN, ROWS, metric)
    assert scans[200] <= scans[0] and scans[1200] < 0.75 * scans[0]
    assert scanned(index, ROWS[:200], ROWS, metric) < len(ROWS)


def test_inner_products_with_no_queries_get_lists_that_respect_length(tmp_path):
    rng = np.random.default_rng(0)
    rows = (1 + 0.3 * rng.normal(size=(10_300, 10))) * rng.uniform(0.25, 0.75, (10_300, 1))
    queries, rows = np.split(rows.astype("f4"), [300])
    index = build(rows, tmp_path, "IVF128,Flat", metric="ip")
    assert recall(index.search(queries, 10)[1], queries, rows, "ip") > 0.82
    assert (report(tmp_path)["training"]["lists"], report(tmp_path)["index_version"]) == (
        "nearest",
        3,
    )


def test_rows_of_one_length_keep_the_lists_that_faiss_joins(tmp_path):
    build(ROWS / np.linalg.norm(ROWS, axis=1)[:, None], tmp_path, FACTORY, metric="ip")
    assert report(tmp_path)["index_version"] == 2 and not (tmp_path / "encoder.npz").exists()


@pytest.mark.parametrize("factory", ["OPQ4,IVF16,PQ4", "OPQ3_18,PQ3", "IVF16,RQ2x6", "OPQ2_4,PQ2"])
def test_codes_for_the_queries_find_more_and_give_true_products(factory, tmp_path):
    found = []
    for name, queries in (("none", None), ("some", SAMPLE)):
        index = probe_all(build(ROWS, tmp_path / name, factory, metric="ip", queries=queries))
        scores, ids = index.search(UNSEEN, 10)
        found.append(recall(ids, UNSEEN, ROWS, "ip"))
    assert found[1] > found[0] + 0.1
    true = np.einsum("ij,ikj->ik", UNSEEN, ROWS[ids])
    assert np.median(np.abs(scores / true - 1)) < 0.1


@pytest.mark.parametrize(
    ("factory", "metric"),
    [
        ("OPQ4,IVF16,PQ4", "ip"),
        ("OPQ2_8,IVF32,PQ2x4fs,RFlat", "ip"),
        ("IVF32_HNSW32,Flat", "l2"),
        ("OPQ2,IVF16,PRQ2x2x4", "cosine"),
    ],
)
def test_a_later_add_needs_no_queries_and_encodes_as_the_build_did(factory, metric, tmp_path):
    options = {"metric": metric, "queries": SAMPLE}
    build(ROWS, tmp_path / "whole", factory, **options)
    assert report(tmp_path / "whole")["index_version"] == 3
    build(ROWS[:100], tmp_path / "grown", factory, train=ROWS, threads=1, **options)
    re_dist.build_index(ROWS[100:], tmp_path / "grown", add_to=tmp_path / "grown")
    assert index_bytes(tmp_path / "grown") == index_bytes(tmp_path / "whole")


@pytest.mark.parametrize("factory", ["IVF32,Flat", "OPQ4,IVF32,PQ4", "IVF32,SQ8"])
def test_rows_that_faiss_adds_are_found_with_their_own_products(factory, tmp_path):
    build(ROWS, tmp_path, factory, metric="ip", queries=SAMPLE, train_only=True)
    index = probe_all(read(tmp_path))
    index.add(ROWS)
    theirs = faiss.index_factory(
        16, factory.replace("OPQ4,", "").replace("PQ4", "PQ4np"), faiss.METRIC_INNER_PRODUCT
    )
    theirs.train(ROWS)
    theirs.add(ROWS)
    found = [
        recall(x.search(UNSEEN, 10)[1], UNSEEN, ROWS, "ip") for x in (index, probe_all(theirs))
    ]
    assert found[0] > found[1] - 0.02


def test_the_bytes_are_the_same_on_workers(tmp_path, ray_address):
    rows, options = unlike(20_000, 0)[0], {"metric": "ip", "queries": SAMPLE}
    build(rows, tmp_path / "alone", "OPQ4,IVF32,PQ4x4fs", threads=1, **options)
    build(
        rows,
        tmp_path / "shared",
        "OPQ4,IVF32,PQ4x4fs",
        workers=2,
        threads=1,
        address=ray_address,
        **options,
    )
    assert comparable(tmp_path / "alone") == comparable(tmp_path / "shared")


def test_fewer_queries_than_dimensions_leave_no_axis_neglected():
    metric = QueryMetric.of(np.random.default_rng(0).normal(size=(75, 200)))
    assert 0.5 < metric.variances.min() <= metric.variances.max() < 2


def test_many_queries_that_are_like_the_rows_lose_nothing(tmp_path):
    rows, queries = np.split(kit.vectors(9000, d=32), [7000])
    for name, given in (("without", None), ("with", queries)):
        kit.build(rows, tmp_path / name, "IVF16,PQ8", queries=given)
    assert kit.index_bytes(tmp_path / "with") == kit.index_bytes(tmp_path / "without")
