"""`kmeans --labels`, `--ids`, and `inspect` of what was trained."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import cdist

from re_dist import OPQ, KMeans
from re_dist.cli.main import main
from re_dist.engine import parts as engine_parts
from re_dist.quantisers import encoding, trainer

ROWS = np.random.default_rng(0).random((5000, 6), np.float32)
NAMES = [f"{i:05d}" for i in range(len(ROWS))]
RELEASED = Path(__file__).parents[1] / "stored/version-1/finished"
KMEANS = "kmeans -k 9 --steps 2 --max-iter 1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", ROWS)
    Path("ids.txt").write_text("\n".join(NAMES))


def run(line):
    return main(line.split())


def table(folder):
    return pq.read_table(sorted(Path(folder).glob("*.parquet")))


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_labels_hold_every_valid_rows_id_cluster_and_distance(metric):
    np.save("rows.npy", np.where(np.arange(5000)[:, None] == 7, np.nan, ROWS))
    given = "rows.npy --ids ids.txt --skip-invalid"
    assert run(f"{KMEANS} {given} --metric {metric} --sample 500 --labels -o model") == 0
    rows, labels = np.delete(ROWS, 7, axis=0), table("model")
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True) if metric == "cosine" else rows
    distances = cdist(rows, KMeans.load("model").cluster_centers_)
    assert labels.column_names == ["id", "label", "distance"]
    assert labels["id"].to_pylist() == NAMES[:7] + NAMES[8:]
    np.testing.assert_array_equal(labels["label"], distances.argmin(axis=1))
    np.testing.assert_allclose(labels["distance"], distances.min(axis=1), atol=1e-6)
    assert run(f"encode model {given} --distances -o again") == 0
    assert table("again").equals(labels)


def test_a_codes_distance_is_from_its_decoded_row():
    OPQ(3, bits=4, steps=1, random_state=0).fit(ROWS).save("model")
    assert run("encode model rows.npy --distances -o codes") == 0
    decoded = OPQ.load("model").decode(table("codes")["code"].to_pylist())
    expected = np.linalg.norm(ROWS - decoded, axis=1)
    np.testing.assert_allclose(table("codes")["distance"], expected, atol=1e-6)


def test_labelling_resumes_on_workers(monkeypatch, capsys, ray_address):
    pq.write_table(pa.table({"n": np.arange(5000) * 7, "v": list(ROWS)}), "rows.parquet")
    monkeypatch.setattr(engine_parts, "LEAST_BLOCKS", 1)
    line = f"{KMEANS} rows.parquet --id-column n --labels -o"
    assert run(f"{line} whole") == 0

    def stopping(self, rows, start, stop, plain=encoding.EncodePart.__call__):
        if start:
            raise KeyboardInterrupt
        return plain(self, rows, start, stop)

    with monkeypatch.context() as patch:
        patch.setattr(encoding.EncodePart, "__call__", stopping)
        assert run(f"{line} out") == 130
    capsys.readouterr()
    assert run(f"{line} out --resume --workers 2 --threads 1") == 0
    said = capsys.readouterr().err
    assert "part 2/2" in said and "part 1/2" not in said and "step" not in said
    assert table("out").equals(table("whole")) and table("out")["id"][-1].as_py() == 4999 * 7


@pytest.mark.parametrize(
    "words, cause",
    [
        ("rows.npy --ids ids.txt", "needs --labels"),
        ("rows.npy rows.npy --ids ids.txt --labels", "has 5,000 ids, and there are 10,000 rows"),
        ("rows.npy --ids gap.parquet --labels", "gap.parquet, row 4999: has no id"),
        ("nan.npy --sample 10 --labels", "nan.npy, row 4999: holds a NaN"),
    ],
)
def test_what_would_stop_the_labels_stops_the_job_before_it_trains(
    words, cause, capsys, monkeypatch
):
    monkeypatch.setattr(trainer, "train", lambda *given: pytest.fail("it trained"))
    pq.write_table(pa.table({"id": [*NAMES[1:], None]}), "gap.parquet")
    np.save("nan.npy", np.vstack([ROWS[1:], [np.nan] * 6]))
    assert run(f"{KMEANS} {words} -o out") == 2
    assert cause in capsys.readouterr().err and not Path("out").exists()


def test_inspect_describes_models_and_indexes(capsys):
    def said(folder, flags=""):
        assert main(["inspect", str(folder), *flags.split()]) == 0
        return " ".join(capsys.readouterr().out.split())

    assert run(f"{KMEANS} rows.npy --labels -q -o model") == 0
    capsys.readouterr()
    assert said("model").startswith("model kmeans, 9 centroids dimension 6 metric l2")
    assert "labels 5,000 rows" in said("model")
    shape = np.load(RELEASED / "opq/codebooks.npy").shape
    assert f"opq, {shape[0]} codebooks of {shape[1]} codewords" in said(RELEASED / "opq")
    index = said(RELEASED / "string-ids", "--check")
    assert index.startswith("index OPQ4,IVF4,PQ4 rows 300 dimension 8") and "ids strings" in index
    assert "higher is nearer" in said(RELEASED / "cosine")
    facts = json.loads(said(RELEASED / "on-disk", "--json"))
    assert (facts["kind"], facts["on_disk"], facts["score"]) == ("index", True, "distance")
    assert said(RELEASED / "codes").startswith("files 1")  # data, as before
    (shutil.copytree(RELEASED / "sq8", Path("cut")) / "index.faiss").write_bytes(b"")
    assert run("inspect cut") == 0 and run("inspect cut --check") == 2
