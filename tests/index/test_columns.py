"""Columns are matched by name with those that an index or a model was built on."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from re_dist import KMeans
from tests.index.kit import QUICK, run, saved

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
