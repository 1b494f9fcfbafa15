"""Columns are matched by name with those that an index or a model was built on."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from re_dist import InputError, KMeans, build_index, open_index
from re_dist.index.evaluate import measure as evaluation
from tests.index.kit import QUICK, build, index_bytes, nearest, report, run, saved, unsealed

NAMES, SHUFFLED = ["age", "visits", "spend"], ["spend", "age", "visits"]
ROWS = np.random.default_rng(0).normal(size=(200, 3)).round(3) * [1, 3, 9]
TABLE = pd.DataFrame(ROWS, columns=NAMES)


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("built.csv", index=False)
    TABLE[SHUFFLED].to_csv("shuffled.csv", index=False)
    TABLE[SHUFFLED].assign(height=ROWS[:, 0] / 7).to_parquet("wider.parquet")
    TABLE.set_axis(["a", "b", "c"], axis=1).to_csv("renamed.csv", index=False)
    TABLE.to_csv("bare.csv", index=False, header=False)
    saved("bare.npy", ROWS)


@pytest.mark.parametrize("trained_on", ["file", "frame"])
def test_encode_matches_columns_by_name(trained_on, capsys):
    if trained_on == "file":
        assert run("kmeans", "built.csv", "-k", 6, *QUICK, "-o", "model") == 0
    else:
        KMeans(6, preset="fast", random_state=0).fit(TABLE).save("model")
    labels = np.square(ROWS[:, None] - np.load("model/centroids.npy")).sum(axis=2).argmin(axis=1)
    for given in (
        "shuffled.csv",
        "shuffled.csv --column 1-3",
        "wider.parquet",
        "renamed.csv --column a,b,c",
        "bare.csv",
        "bare.npy",
    ):
        assert run("encode", "model", *given.split(), "-o", "labels", "--overwrite") == 0
        assert pq.read_table("labels/part-000000.parquet")["label"].to_pylist() == labels.tolist()
    assert "warning" not in capsys.readouterr().err
    assert run("encode", "model", "renamed.csv", "-o", "other") == 2
    assert "built on age, visits, spend; name the matching" in capsys.readouterr().err


@pytest.mark.parametrize("given", ["shuffled.csv", "wider.parquet", TABLE[SHUFFLED]], ids=type)
@pytest.mark.parametrize("built", ["built.csv", TABLE], ids=type)
def test_added_and_replaced_rows_are_matched_by_name(built, given):
    build(built, index := Path("index"), "IVF1,Flat")
    build_index(given, index, add_to=index, ids=range(200), replace=True)
    build_index(given, index, add_to=index)
    found = open_index(index).search(ROWS, 2)
    assert found.scores.max() < 1e-3 and (found.ids % 200 == np.arange(200)[:, None]).all()
    with pytest.raises(InputError, match="has the columns a, b, c"):
        build_index(pd.read_csv("renamed.csv"), index, add_to=index)


def test_training_rows_are_matched_by_name():
    build("built.csv", Path("a"), "IVF4,Flat", train="built.csv")
    build("built.csv", Path("b"), "IVF4,Flat", train="shuffled.csv")
    assert index_bytes(Path("a")) == index_bytes(Path("b"))


def test_evaluate_matches_queries_base_and_added_files_by_name(monkeypatch):
    monkeypatch.setattr(evaluation, "plot_recall", lambda *arguments: None)
    build("built.csv", index := Path("index"), "IVF1,Flat")
    for words in ("--queries shuffled.csv", "--queries bare.npy --base wider.parquet"):
        assert run("evaluate", index, *words.split()) == 0
        assert (np.load(index / "evaluation/truth.npy") == nearest(ROWS, ROWS)).all()
    build_index("shuffled.csv", index, add_to=index)
    assert run("evaluate", index) == 0
    assert report(index / "evaluation")["results"][0]["recall"]["10@10"] == 1


@pytest.mark.parametrize("header", [True, False])
def test_evaluate_reads_an_input_that_release_2_took_without_asking(header, monkeypatch):
    monkeypatch.setattr(evaluation, "plot_recall", lambda *arguments: None)
    TABLE.assign(species=np.arange(200) % 3).to_csv("iris.csv", index=False, header=header)
    assert run("index", "iris.csv", "-o", "index") == 2
    build("iris.csv", Path("index"), "IVF1,Flat", column="1-4")
    stored = report("index")
    stored["sources"][0]["options"]["column"] = None
    (unsealed("index") / "report.json").write_text(json.dumps(stored))
    assert run("evaluate", "index") == run("evaluate", "index", "--base", "iris.csv") == 0
