"""Searches whose answers must not depend on a graph's settings, a batch's size or the process."""

import subprocess
import sys
from pathlib import Path

import faiss
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import re_dist
from re_dist.engine import checkpoints
from re_dist.engine.job import Job
from re_dist.index.search import batch
from tests.index import kit

GRAPH = "IVF256_HNSW32,Flat"
FAST = {"preset": "fast", "steps": 0}


def normal(n, d=16, seed=0):
    return np.random.default_rng(seed).normal(size=(n, d)).astype("f4")


def opened(folder, rows, factory, **options):
    re_dist.build_index(rows, folder, factory=factory, **FAST | options)
    return re_dist.open_index(folder)


def written(folder):
    return pq.read_table(sorted(folder.glob("*.parquet")))


@pytest.mark.parametrize("code", ["Flat", "PQ4x4fsr", "RQ2x4fsr_Nrq2x4"])
def test_a_graph_finds_every_list_that_is_asked_for(tmp_path, code):
    index, queries = opened(tmp_path, normal(10_240), f"IVF256_HNSW32,{code}"), normal(20, seed=1)
    ten = np.arange(0, 10_000, 1000)
    assert (np.sort(index.search(queries, ids=ten).ids) == ten).all()
    assert (np.sort(index.search(queries[:3], 10_240, nprobe=256).ids) == np.arange(10_240)).all()


@pytest.mark.slow
def test_plain_faiss_probes_as_many_lists_as_the_file_says(tmp_path):
    opened(folder := tmp_path / "index", kit.saved(tmp_path / "x.npy", normal(5120)), GRAPH)
    queries = kit.saved(tmp_path / "q.npy", normal(300, seed=1))
    assert kit.run("evaluate", folder, "--queries", queries, "--target-recall", 0.9999) == 0
    plain = kit.read(folder)
    assert faiss.downcast_index(plain.quantizer).hnsw.efSearch >= plain.nprobe > 64
    assert (plain.quantizer.assign(normal(50, seed=1), plain.nprobe) >= 0).all()


@pytest.mark.parametrize("factory", ["IVF64,Flat", "IVF64,SQ8,RFlat"])
@pytest.mark.parametrize("step", [None, 7])
def test_unknown_ids_in_a_limit_change_nothing(tmp_path, factory, step):
    rows, queries, keys = normal(8000), normal(50, seed=1), np.arange(8000) * (step or 1)
    index = opened(tmp_path, rows, factory, ids=step and keys)
    found = index.search(queries, ids=np.r_[keys[::10], 10**6 : 10**6 + 40_000]).ids
    np.testing.assert_array_equal(found, keys[::10][kit.nearest(queries, rows[::10])])


@pytest.mark.slow
def test_a_large_batch_gets_the_answers_of_a_small_one(tmp_path):
    rows = kit.vectors(4000, 128)
    rows[::2] += 3000
    index, file = (
        opened(tmp_path / "index", rows, "IVF64,Flat"),
        kit.saved(tmp_path / "q.npy", rows),
    )
    small = np.vstack([index.search(some).ids for some in np.split(rows, 400)])
    assert kit.recall(small[:400], rows[:400].astype("f8"), rows) > 0.99
    np.testing.assert_array_equal(index.search(rows).ids, small)
    assert kit.run("search", tmp_path / "index", "--queries", file, "-o", tmp_path / "out") == 0
    np.testing.assert_array_equal(written(tmp_path / "out")["id"], small.reshape(-1))
    words = "--queries", file, "--truth", kit.saved(tmp_path / "truth.npy", small), "--nprobe", 8
    assert kit.run("evaluate", tmp_path / "index", *words) == 0
    assert kit.report(tmp_path / "index/evaluation")["results"][0]["recall"]["10@10"] > 0.99


def test_ordinary_rows_are_searched_in_large_batches(tmp_path):
    index = opened(tmp_path, kit.vectors(3000, 32), "IVF64,Flat")
    assert not index._searcher.stored.shards[0].needs_small_batches


def test_the_columns_of_queries_are_matched_by_name(tmp_path):
    frame = pd.DataFrame(normal(300, 3), columns=["age", "visits", "spend"])
    frame.to_csv(tmp_path / "rows.csv", index=False)
    index = opened(tmp_path / "index", tmp_path / "rows.csv", "IVF1,Flat")
    turned = frame[["spend", "age", "visits"]]
    turned.to_csv(file := tmp_path / "q.csv", index=False)
    for queries in (turned, file):
        assert index.search(queries, 1).ids[:, 0].tolist() == list(range(300))
    assert (
        kit.run("search", tmp_path / "index", "--queries", file, "-k1", "-o", tmp_path / "o") == 0
    )
    assert written(tmp_path / "o")["id"].to_pylist() == list(range(300))


def test_plain_faiss_never_reads_the_lists_of_another_index(tmp_path, monkeypatch):
    for seed, name in enumerate(("v1", "v2")):
        opened(tmp_path / name, normal(400, seed=seed), "IVF8,Flat", memory="5kB")
    monkeypatch.chdir(tmp_path / "v1")
    with pytest.raises(RuntimeError, match="IO_FLAG_ONDISK_SAME_DIR"):
        faiss.read_index("../v2/index.faiss")
    plain = faiss.read_index("../v2/index.faiss", faiss.IO_FLAG_ONDISK_SAME_DIR)
    assert plain.search(normal(400, seed=1), 1)[1][:, 0].tolist() == list(range(400))


FORKS = """
import os, signal, sys, faiss, numpy as np, re_dist

faiss.omp_set_num_threads(2)
queries = np.random.default_rng(0).normal(size=(200, 16))
indexes = list(map(re_dist.open_index, sys.argv[1:]))
before = [index.search(queries).ids for index in indexes]
if not os.fork():
    signal.alarm(60)  # a hang must not outlive the test
    faiss.omp_set_num_threads(2)
    os._exit(not np.array_equal([index.search(queries).ids for index in indexes], before))
sys.exit(os.wait()[1] != 0)
"""


def test_a_search_answers_after_a_fork(tmp_path):
    opened(tmp_path / "held", normal(400), "IVF8,Flat")
    opened(tmp_path / "on-disk", normal(400), "IVF8,Flat", memory="5kB")
    subprocess.run([sys.executable, "-c", FORKS, *tmp_path.iterdir()], check=True)


PEAK = """
import re, sys
from re_dist.cli.main import main

assert main(sys.argv[1:]) == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def long_ids(n):
    letters = np.random.default_rng(0).integers(65, 91, (n, 1000), np.uint8)
    return [bytes(row).decode() for row in letters]


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_long_ids_are_written_within_the_memory_limit(tmp_path):
    rows, keys = normal(600), long_ids(600)
    opened(tmp_path / "index", rows, "IVF1,Flat", ids=keys)
    words = "--queries", kit.keyed(tmp_path / "q.parquet", rows, keys), "--id-column", "key"
    words += "-k", "500", "--worker-memory", "600MB", "--threads", "1", "-o", tmp_path / "out"
    said = subprocess.check_output(
        [sys.executable, "-c", PEAK, "search", tmp_path / "index", *words]
    )
    assert int(said.split()[-1]) * 1024 < 600e6
    files = sorted((tmp_path / "out").glob("*.parquet"))
    assert [key for file in files for key in pq.read_table(file)["id"][::500].to_pylist()] == keys


def test_a_search_that_was_cut_without_regard_to_its_ids_resumes(tmp_path, monkeypatch):
    """As release 0.2 cut it, whose checkpoints were of version 2 and kept no sizes."""
    rows, keys = normal(1100), long_ids(1100)
    opened(tmp_path / "index", rows, "IVF1,Flat", ids=keys)
    words = "search", tmp_path / "index", "--queries", kit.saved(tmp_path / "q.npy", rows)
    words += "-k", 20, "-o", tmp_path / "out", "--resume"

    def stopping(self, rows, start, stop, plain=batch.SearchPart.__call__):
        if start:
            raise KeyboardInterrupt
        return plain(self, rows, start, stop)

    with monkeypatch.context() as patch:
        patch.setattr(batch.SearchPart, "__call__", stopping)
        patch.setattr(checkpoints, "FORMAT_VERSION", 2)
        patch.setattr(batch, "PART_TEXT_BYTES", 1 << 40)
        patch.setattr(Job, "once_json", lambda job, stage, compute: compute())
        assert kit.run(*words) == 130
    assert kit.run(*words) == 0
    assert written(tmp_path / "out")["id"][::20].to_pylist() == keys


def test_the_manuals_recipe_for_plain_faiss_gives_no_id_for_a_missing_row(tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/tasks/build-an-index.md").read_text()
    recipe = page.split("## Serve it with FAISS alone")[1].split("```")[1].removeprefix("python")
    monkeypatch.chdir(tmp_path)
    opened("shop", np.load(kit.saved("queries.npy", normal(2))), "IVF1,Flat", ids=["item-0", "b"])
    exec(recipe, names := {"np": np, "pa": pa, "pq": pq})
    assert names["found"] == [["item-0", "b", None], ["b", "item-0", None]]
