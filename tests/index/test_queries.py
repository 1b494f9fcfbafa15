"""Indexes that are trained for the user's queries."""

import numpy as np
import pytest

import re_dist
from re_dist.errors import InputError
from tests.index.kit import QUICK, build, keyed, recall, report, run, saved, vectors

FACTORY = "IVF16,Flat"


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
