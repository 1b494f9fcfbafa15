"""Models, codes, indexes and reports that the command line of release 0.1.0 finished."""

from pathlib import Path

import faiss
import numpy as np
import pyarrow.parquet as pq
import pytest

from re_dist import OPQ, KMeans
from re_dist.cli.main import main
from tests.stored import naive
from tests.stored.inputs import FEW, FINISHED, NEW, QUERIES, ROWS, names
from tests.stored.moving import STORED, report_of

LEAST_RECALL = {
    "flat": 1,
    "sq8": 0.95,
    "string-ids": 0.8,
    "fast-scan": 0.95,
    "cosine": 1,
    "on-disk": 1,
}
"""Each index's 10@10 with every list probed."""


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir() if file.is_file()}


def search(folder, queries):
    flags = faiss.IO_FLAG_ONDISK_SAME_DIR if report_of(folder)["on_disk"] else 0
    index = faiss.read_index(f"{folder}/index.faiss", flags)
    faiss.extract_index_ivf(index).nprobe = 4
    return index.search(queries, 10)[1]


def test_kmeans_opens_with_its_settings_and_error():
    folder = STORED / "finished/kmeans"
    model, centroids = KMeans.load(folder), np.load(folder / "centroids.npy")
    labels = naive.labels(ROWS, centroids)
    np.testing.assert_array_equal(model.predict(ROWS), labels)
    assert model.error_ == pytest.approx(naive.error(ROWS, centroids[labels]), rel=1e-5)
    assert (model.n_clusters, model.steps, model.random_state, model.n_iter_) == (40, 12, 0, 15)


def test_opq_opens_with_its_settings_and_error():
    folder = STORED / "finished/opq"
    model, arrays = (
        OPQ.load(folder),
        [np.load(folder / f"{n}.npy") for n in ("rotation", "codebooks")],
    )
    codes = naive.codes(ROWS, *arrays)
    np.testing.assert_array_equal(model.encode(ROWS), codes)
    np.testing.assert_allclose(model.decode(codes), naive.decoded(codes, *arrays), atol=1e-4)
    assert model.error_ == pytest.approx(naive.error(ROWS, model.decode(codes)), rel=1e-5)
    assert (model.m, model.bits, model.steps, model.n_iter_) == (2, 4, 12, 15)


@pytest.mark.parametrize("name", ["labels", "codes"])
def test_a_stored_model_encodes_as_it_did(name, run):
    run(f"{FINISHED[name]} -o again")
    now, then = (pq.read_table(f"{at}/part-000000.parquet") for at in ("again", f"finished/{name}"))
    assert now.equals(then)
    assert report_of("again")["error"] == pytest.approx(
        report_of(f"finished/{name}")["error"], 1e-5
    )


@pytest.mark.parametrize("name", FINISHED)
def test_resume_recognises_a_finished_folder(name, run):
    before = contents(f"finished/{name}")
    assert "already finished" in run(f"{FINISHED[name]} -o finished/{name} --resume")
    assert contents(f"finished/{name}") == before


def test_a_finished_folder_is_not_taken_for_another_jobs(run, capsys):
    command = f"{FINISHED['kmeans']} -o finished/kmeans".split()
    assert main(command) == 2
    assert "holds a finished result" in capsys.readouterr().err
    assert main([*command, "--resume", "--seed", "1"]) == 2
    assert "seed was 0 and is now 1" in capsys.readouterr().err


@pytest.mark.parametrize("name", LEAST_RECALL)
def test_evaluate_finds_the_indexed_rows_and_agrees_with_faiss(name, run):
    folder = f"finished/{name}"
    truth = naive.neighbours(QUERIES, FEW, report_of(folder)["metric"])
    recall = naive.recall(search(folder, QUERIES), truth)
    assert recall >= LEAST_RECALL[name]
    run(f"evaluate {folder} --queries queries.npy --nprobe 4 -o scores")
    np.testing.assert_array_equal(np.load("scores/truth.npy"), truth)
    assert report_of("scores")["results"][0]["recall"]["10@10"] == pytest.approx(recall)


@pytest.mark.parametrize("name", LEAST_RECALL)
def test_rows_are_added_to_a_stored_index(name, run):
    folder, rows = f"finished/{name}", np.vstack([FEW, NEW])
    new = "new.csv --id-column name" if name == "string-ids" else "new.npy"
    before = report_of(folder)
    run(f"index {new} --add-to {folder} -o {folder}")
    after = report_of(folder)
    assert after["rows"] == len(rows)
    for key in ("factory", "metric", "nprobe", "ids", "on_disk", "files", "training"):
        assert after[key] == before[key]
    assert np.mean(search(folder, rows)[:, 0] == np.arange(len(rows))) >= 0.98
    if name == "string-ids":
        assert pq.read_table(f"{folder}/ids.parquet")["id"].to_pylist() == names(0, len(rows))
    run(f"evaluate {folder} --queries queries.npy --nprobe 4 -o scores")
    truth = naive.neighbours(QUERIES, rows, after["metric"])
    np.testing.assert_array_equal(np.load("scores/truth.npy"), truth)


@pytest.mark.slow
def test_evaluate_stores_an_nprobe_in_a_stored_index(run):
    run("evaluate finished/flat --queries queries.npy --target-recall 0.5")
    index, old = (faiss.read_index(f"{at}/finished/flat/index.faiss") for at in (".", STORED))
    assert (old.nprobe, index.nprobe, report_of("finished/flat")["nprobe"]) == (2, 1, 1)
    np.testing.assert_array_equal(search("finished/flat", QUERIES), naive.neighbours(QUERIES, FEW))
