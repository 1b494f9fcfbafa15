"""Whole commands, whose input, checkpoints and output are on each kind of storage."""

import io

import numpy as np
import pyarrow.parquet as pq
import pytest

from harness.servers import KEY, SECRET
from harness.store_proxy import FAULTS
from re_dist import open_index
from re_dist.core.sharded import BLOCK
from re_dist.engine.checkpoints import Checkpoints
from re_dist.engine.table import ShardedTable
from re_dist.io.storage import Location
from tests.index.kit import QUICK, run, saved, vectors

KMEANS = ("kmeans", "-k", 8, "--steps", 6, "--max-iter", 2, "--preset", "fast")
INDEX = ("--factory", "IVF8,SQ8", "--memory", "1kB", *QUICK)
ON_RAY = ("--threads", 1, "--workers")


@pytest.fixture(scope="module")
def here(tmp_path_factory):
    """The inputs, and what undisturbed jobs make of them."""
    root = tmp_path_factory.mktemp("here")
    rows, more = saved(root / "a.npy", vectors(2 * BLOCK + 5)), saved(root / "b.npy", vectors(300))
    assert run(*KMEANS, rows, "-o", root / "model") == 0
    assert run("encode", root / "model", rows, "-o", root / "codes") == 0
    assert run("index", rows, *INDEX, "-o", root / "index") == 0
    assert run("index", more, "--add-to", root / "index", "-o", root / "index") == 0
    return root


def filled(storage, here):
    """A new bucket with the inputs, and a way to name what is in it."""
    bucket = storage.bucket()
    for name in ("a.npy", "b.npy"):
        storage.put(f"{bucket}/{name}", (here / name).read_bytes())
    return bucket, lambda name: storage.with_login(f"{bucket}/{name}")


def result(uri):
    """Every file in a folder but the two that hold times."""
    folder = Location.parse(uri)
    files = {file.path[len(folder.path) :]: file for file in folder.list(recursive=True)}
    timed = ("/report.json", "/_manifest.json", "/convergence.png")
    return {name: file.read_bytes() for name, file in files.items() if name not in timed}


def test_a_job_on_workers_is_stopped_and_resumed(storage, here, ray_address, monkeypatch, capfd):
    save, left_by = Checkpoints.save, ShardedTable._left_by

    def save_and_stop(self, stage, snapshot, table=None):
        save(self, stage, snapshot, table)
        if len(snapshot.history) == 4:
            raise KeyboardInterrupt

    def all_by_workers(*arguments):
        assert left_by(*arguments) == []
        return []

    bucket, at = filled(storage, here)
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "save", save_and_stop)
        patch.setattr("re_dist.engine.job.LEAST_SECONDS", 0)
        patch.setattr("re_dist.engine.job.WORK_PER_CHECKPOINT", 0)
        patch.setattr(ShardedTable, "_left_by", all_by_workers)
        assert run(*KMEANS, at("a.npy"), "-o", at("model"), "--resume", *ON_RAY, 2) == 130
    stored = [entry.location.read_bytes() for entry in Location.parse(bucket).entries()]
    assert run(*KMEANS, at("a.npy"), "-o", at("model")) == 2
    assert run(*KMEANS, at("a.npy"), "-o", at("model"), "--resume") == 0
    assert run("encode", at("model"), at("a.npy"), "-o", at("codes")) == 0
    for name in ("model", "codes"):
        assert result(at(name)) == result(here / name)
    said = "".join(capfd.readouterr())
    assert "going on from step 4" in said
    stored += [entry.location.read_bytes() for entry in Location.parse(bucket).entries()]
    for text in (said.encode(), *stored):
        assert KEY.encode() not in text and SECRET.encode() not in text


@pytest.mark.slow
def test_an_index_is_built_added_to_and_tuned(storage, here):
    bucket, at = filled(storage, here)
    assert run("index", at("a.npy"), *INDEX, "-o", at("index")) == 0
    assert run("index", f"{bucket}/b.npy", "--add-to", at("index"), "-o", at("index")) == 0
    assert result(at("index")) == result(here / "index")
    assert run("evaluate", at("index"), "--queries", here / "b.npy", "--target-recall", 0.5) == 0
    for name in ("report.json", "evaluation/report.json"):
        assert b"secret" not in (Location.parse(at("index")) / name).read_bytes()


def test_an_index_in_a_store_is_searched_into_it(store, here, tmp_path, capsys):
    bucket, at = filled(store, here)
    names = [f"{i:04d}" for i in range(300)]
    store.put(f"{bucket}/ids.npy", saved(tmp_path / "ids.npy", names).read_bytes())
    words = "--ids", at("ids.npy"), "--shards", 2, *INDEX
    assert run("index", at("b.npy"), *words, "-o", at("index")) == 0
    assert open_index(at("index")).search(at("b.npy"), 1).ids[:, 0].tolist() == names
    assert run("search", at("index"), "--queries", at("b.npy"), "-k", 1, "-o", at("found")) == 0
    table = pq.read_table(io.BytesIO(result(at("found"))["/part-000000.parquet"]))
    assert table["id"].to_pylist() == names
    assert run("inspect", at("index")) == 0 and "in 2 shards" in capsys.readouterr().out


def test_a_faulty_store_changes_no_byte_and_keeps_nothing_more(store, here, monkeypatch):
    monkeypatch.setattr("re_dist.io.storage.retries.RETRY_PAUSES", np.zeros(20))
    bucket, at = filled(store, here)
    store.proxy.fault_rate = 0.25
    assert run("index", at("a.npy"), *INDEX, "-o", at("index")) == 0
    assert run("index", at("b.npy"), "--add-to", at("index"), "-o", at("index")) == 0
    assert result(at("index")) == result(here / "index")
    assert store.proxy.struck.keys() == set(FAULTS)
    assert not store.unfinished_uploads(bucket)
