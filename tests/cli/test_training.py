import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import cdist

from re_dist import OPQ, KMeans
from re_dist.cli.main import main

ROWS = np.random.default_rng(0).random((2000, 6), np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", ROWS)
    return tmp_path


def run(line):
    return main(line.split())


def parts(folder):
    return pq.read_table(sorted(folder.glob("*.parquet"))).to_pydict()


def test_kmeans_writes_the_estimators_model_and_encode_its_labels(folder, capsys):
    assert run("kmeans rows.npy -k 9 --steps 5 --seed 2 -o model") == 0
    assert "mu 0.500, error" in capsys.readouterr().err
    names = sorted(path.name for path in (folder / "model").iterdir())
    assert names == ["_manifest.json", "centroids.npy", "convergence.png", "report.json"]
    centroids = np.load("model/centroids.npy")
    expected = KMeans(9, steps=5, random_state=2).fit(ROWS).cluster_centers_
    np.testing.assert_array_equal(centroids, expected)
    squares = cdist(ROWS, centroids, "sqeuclidean")
    report = json.loads((folder / "model/report.json").read_text())
    assert report["error"] == pytest.approx(squares.min(axis=1).mean())
    assert (report["rows_used"], report["settings"]["k"]) == (2000, 9)
    assert run("encode model rows.npy -o labels") == 0
    assert parts(folder / "labels") == {"id": [*range(2000)], "label": squares.argmin(1).tolist()}


def test_opq_codes_keep_the_ids_of_valid_rows(folder):
    broken = ROWS.copy()
    broken[[3, 1500]] = np.inf, np.nan, 0, 0, 0, 0
    np.save("broken.npy", broken)
    assert run("opq broken.npy -m 3 --bits 4 --steps 2 --skip-invalid -o model") == 0
    assert run("encode model broken.npy --skip-invalid -o codes") == 0
    kept = np.delete(np.arange(2000), [3, 1500])
    codes = OPQ.load("model").encode(ROWS[kept])
    assert parts(folder / "codes") == {"id": kept.tolist(), "code": codes.tolist()}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("kmeans absent.npy -k 2", "absent.npy"),
        ("kmeans cut.npy -k 2", "cut.npy"),
        ("kmeans rows.npy nan.npy -k 2", "nan.npy, row 1234"),
        ("opq nan.npy -m 2", "nan.npy, row 1234"),
        ("kmeans rows.npy narrow.npy -k 2", "narrow.npy"),
        ("kmeans rows.npy -k 2001", "more than the rows"),
        ("kmeans zero.npy -k 2 --metric cosine", "zero.npy, row 1234: is zero"),
        ("kmeans rows.npy -k 2 --init kmeans", "--init takes"),
        ("encode . rows.npy", "no finished result"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(line, cause, folder, capsys):
    for name, value in (("nan", np.nan), ("zero", 0)):
        np.save(name, np.where(np.arange(2000)[:, None] == 1234, value, ROWS))
    np.save("narrow", ROWS[:, :5])
    (folder / "cut.npy").write_bytes((folder / "rows.npy").read_bytes()[:-7])
    assert run(f"{line} -q -o out") == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
    assert not (folder / "out").exists()


def test_a_finished_result_is_replaced_only_when_asked():
    assert run("kmeans rows.npy -k 2 --steps 1 -o out") == 0
    assert run("kmeans rows.npy -k 3 --steps 1 -o out") == 2
    assert run("encode out rows.npy -o out --overwrite") == 2
    assert len(np.load("out/centroids.npy")) == 2
    assert run("kmeans rows.npy -k 3 --steps 1 -o out --overwrite") == 0
    assert len(np.load("out/centroids.npy")) == 3


@pytest.mark.parametrize("start", ["first", "first/centroids.npy"])
def test_a_model_that_is_the_start_gives_its_metric(folder, start):
    assert run("kmeans rows.npy -k 4 --metric cosine --steps 2 -o first") == 0
    for name, flag, metric in (("same", "", "cosine"), ("other", "--metric l2", "l2")):
        assert run(f"kmeans rows.npy -k 4 --init {start} {flag} -o {name}") == 0
        assert KMeans.load(name).metric == metric
    np.testing.assert_allclose(*(np.load(f"{n}/centroids.npy") for n in ("same", "first")), 0.05)
