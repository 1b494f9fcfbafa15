"""Workers write the index: in shards, in pieces of any size, and wherever they run."""

import os
import signal

import faiss
import numpy as np
import pytest

from re_dist import InputError, JobError, build_index
from re_dist.core.sharded import BLOCK
from re_dist.engine.archives import Marker
from re_dist.engine.parts import PARTS, part_ranges
from re_dist.index.evaluate import measure as evaluation
from re_dist.index.folder import layout, runs
from re_dist.index.write import encoding, files
from re_dist.index.write.placement import place
from re_dist.io.storage import Location
from tests.index.kit import comparable, keyed, probe_all, report, run, saved, vectors

ROWS, QUERIES = vectors(1000), vectors(20, seed=1)
QUICK = {"preset": "fast", "steps": 2}
KINDS = [
    ("IVF7,SQ8", None),
    ("IVF7,Flat", "1kB"),
    ("SQ6", None),
    ("PQ8x4fs", None),
    ("IVF7,PQ4x4fsr,Refine(SQ8)", None),
    ("RR,RaBitQfs", None),
]


def shards_of(folder):
    flags = faiss.IO_FLAG_ONDISK_SAME_DIR * report(folder)["on_disk"]
    files = (folder / shard["file"] for shard in report(folder)["shards"])
    return [faiss.read_index(str(file), flags) for file in files]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """An empty index with many lists, and rows for five parts."""
    folder = tmp_path_factory.mktemp("trained")
    build_index(ROWS, folder / "index", factory="IVF40,SQ4", train_only=True, **QUICK)
    return folder / "index", saved(folder / "rows.npy", vectors(4 * BLOCK + 9))


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(encoding, "PART_BYTES", 1)


@pytest.mark.parametrize(("factory", "memory"), KINDS)
def test_each_shard_is_what_faiss_makes_of_its_rows(factory, memory, tmp_path, monkeypatch):
    build_index(ROWS, tmp_path / "empty", factory=factory, train_only=True, **QUICK)
    monkeypatch.setattr(runs, "PIECE_BYTES", 700)  # so that lists are cut, and come several at once
    build_index(ROWS, tmp_path / "out", factory=factory, memory=memory, shards=3, **QUICK)
    assert not (tmp_path / "out/index.faiss").exists()
    for shard, ids in zip(shards_of(tmp_path / "out"), np.array_split(range(1000), 3), strict=True):
        twin = faiss.read_index(str(tmp_path / "empty/index.faiss"))
        twin.add(ROWS[ids])
        (scores, found), (their_scores, places) = (
            probe_all(index).search(QUERIES, 5) for index in (shard, twin)
        )
        assert shard.ntotal == len(ids) and set(found.ravel()) <= set(ids)
        np.testing.assert_allclose(scores, their_scores, rtol=1e-4)
        assert (found == ids[places]).mean() > 0.95  # but for ties


@pytest.mark.parametrize("factory", ["IVF40,SQ4", "IVF40,PQ4x4fs,RFlat", "SQ4,RFlat"])
def test_runs_merged_in_several_rounds_change_no_byte(factory, trained, tmp_path, monkeypatch):
    options = {"factory": factory, "train": ROWS, **QUICK}
    build_index(trained[1], tmp_path / "at once", **options)
    for module, name, value in (
        (encoding, "PART_BYTES", 1),
        (files, "FAN_IN", 2),
        (runs, "PIECE_BYTES", 20_000),
        (runs, "WINDOW", 16),
        (layout, "WINDOW", 16),
    ):
        monkeypatch.setattr(module, name, value)
    build_index(trained[1], tmp_path / "rounds", **options)
    assert comparable(tmp_path / "rounds") == comparable(tmp_path / "at once")


@pytest.mark.parametrize("n", [4_456_447, 20_000_000, 67_000_000])
def test_parts_that_are_not_yet_at_their_largest_need_no_merging_first(n):
    assert PARTS < len(part_ranges(n)) <= files.FAN_IN


def test_a_piece_reads_a_bounded_number_of_runs(trained, tmp_path, small_parts, monkeypatch):
    read, render, counts = runs.StoredRun._read, files._render, []

    def counted_render(*arguments):
        reads = []
        with monkeypatch.context() as patch:
            patch.setattr(runs.StoredRun, "_read", lambda *given: reads.append(1) or read(*given))
            piece = render(*arguments)
        counts.append(len(reads))
        return piece

    monkeypatch.setattr(files, "FAN_IN", 2)
    monkeypatch.setattr(runs, "PIECE_BYTES", 50_000)
    monkeypatch.setattr(files, "_render", counted_render)
    build_index(trained[1], tmp_path, add_to=trained[0])
    assert len(counts) > 4 and max(counts) == 4  # the bounds and the entries of two runs


def test_workers_write_the_same_shards_though_one_is_killed(
    trained, tmp_path, ray_address, small_parts, monkeypatch
):
    keys = [f"k{i}" for i in range(4 * BLOCK + 9)]
    data = keyed(tmp_path / "rows.parquet", np.load(trained[1]), keys)
    options = {"factory": "IVF9,SQ4", "id_column": "key", "shards": 3, "memory": "9kB", **QUICK}
    build_index(data, tmp_path / "here", **options)
    tasks, writing = files.run_tasks, Location.writing

    def run_tasks(job, *arguments):
        (worker,) = tasks(job, [lambda: os.getpid()], 0, None)
        os.kill(worker, signal.SIGKILL)
        return tasks(job, *arguments)

    written_here = []
    monkeypatch.setattr(files, "run_tasks", run_tasks)
    monkeypatch.setattr(Location, "writing", lambda at: written_here.append(at) or writing(at))
    cluster = {"workers": 2, "threads": 1, "address": ray_address}
    assert build_index(data, tmp_path / "there", **options, **cluster)["workers_lost"] == 1
    assert comparable(tmp_path / "there") == comparable(tmp_path / "here")
    of_rows = (file for file in written_here if not file.name.startswith("shards.npz"))
    assert not {file.parent.name for file in of_rows} & {"runs", "written", "new"}


@pytest.mark.slow
def test_workers_that_cannot_see_the_storage_leave_it_to_the_driver(
    trained, tmp_path, small_parts, monkeypatch
):
    options = {"factory": "IVF9,SQ4", "ids": range(5, 4 * BLOCK + 14), "shards": 2, **QUICK}
    build_index(trained[1], tmp_path / "seen", **options)
    monkeypatch.setattr(Marker, "seen", lambda marker: False)
    build_index(trained[1], tmp_path / "unseen", **options)
    assert comparable(tmp_path / "unseen") == comparable(tmp_path / "seen")


def test_a_resumed_job_keeps_the_shards_that_were_written(tmp_path, monkeypatch):
    options, chunks, made = {"factory": "IVF7,SQ8", "shards": 3, **QUICK}, layout.Layout.chunks, []
    build_index(ROWS, tmp_path / "unbroken", **options)

    def once_failing(self, name, merged):
        made.append(name)
        yield from chunks(self, name, merged)
        if len(made) == 2:
            raise JobError("stopped")

    monkeypatch.setattr(layout.Layout, "chunks", once_failing)
    with pytest.raises(JobError, match="stopped"):
        build_index(ROWS, tmp_path / "out", **options)
    (damaged,) = tmp_path.glob("out/.re-dist/*/checkpoints/runs/part-000002")
    damaged.write_bytes(damaged.read_bytes()[:-50] + bytes(50))
    build_index(ROWS, tmp_path / "out", resume=True, **options)
    assert [name[10] for name in made] == list("0112")
    assert comparable(tmp_path / "out") == comparable(tmp_path / "unbroken")


def test_an_add_rewrites_one_shard_and_no_more(tmp_path):
    build_index(ROWS[:900], tmp_path, factory="IVF7,Flat", shards=4, memory="1kB", **QUICK)
    before = {file.name: file.stat().st_ino for file in tmp_path.glob("shard-*")}
    assert build_index(ROWS[900:930], tmp_path, add_to=tmp_path)["rows"] == 930
    changed = {name for name, node in before.items() if (tmp_path / name).stat().st_ino != node}
    assert changed == {"shard-00000.faiss", "shard-00000.ivfdata"}
    found = probe_all(shards_of(tmp_path)[0]).search(ROWS[900:930], 1)[1]
    assert found.ravel().tolist() == list(range(900, 930))
    with pytest.raises(InputError, match="shards cannot be chosen when adding"):
        build_index(ROWS, tmp_path, add_to=tmp_path, shards=5)


@pytest.mark.parametrize(
    ("new", "rows", "changing", "shares"),
    [
        (10, [0, 0, 0], "", [4, 3, 3]),
        (2, [0, 0, 0], "", [1, 1, 0]),
        (5, [100, 90, 100], "", [0, 5, 0]),
        (5, [100, 90, 100], "c", [0, 0, 5]),
        (100, [100, 90, 100, 100], "", [45, 55, 0, 0]),
        (30, [500, 10, 10], "a", [0, 30, 0]),
    ],
)
def test_new_rows_go_to_few_shards(new, rows, changing, shares):
    assert list(place(new, dict(zip("abcd", rows, strict=False)), changing).values()) == shares


def test_shards_may_outnumber_the_rows(tmp_path):
    build_index(ROWS[:2], tmp_path, factory="IVF1,Flat", shards=3, memory=10)
    assert [shard.ntotal for shard in shards_of(tmp_path)] == [1, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_shards_evaluate_as_one_file_does_and_store_an_nprobe(metric, tmp_path, monkeypatch):
    monkeypatch.setattr(evaluation, "plot_recall", lambda *arguments: None)
    data, curves = saved(tmp_path / "rows.npy", ROWS), []
    for out, shards in ((tmp_path / "one", None), (tmp_path / "many", 3)):
        build_index(data, out, factory="IVF30,Flat", metric=metric, shards=shards, **QUICK)
        assert run("evaluate", out, "--target-recall", 0.9) == 0
        results = report(out / "evaluation")["results"]
        curves.append([(point["nprobe"], point["recall"], point["scanned"]) for point in results])
    assert curves[0] == curves[1] and report(out)["nprobe"] != 5
    assert {shard.nprobe for shard in shards_of(out)} == {report(tmp_path / "one")["nprobe"]}


def test_a_job_that_could_not_encode_is_refused_before_it_reads(trained, tmp_path, monkeypatch):
    monkeypatch.delattr("re_dist.index.build.pipeline.checked")
    with pytest.raises(InputError, match="raise `worker_memory`"):
        build_index(trained[1], tmp_path, factory="IVF9,SQ4", worker_memory="50MB")
