"""An index job gives the same bytes however it runs, and a failed one loses nothing."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from harness import writers
from re_dist import InputError, JobError, build_index, open_index
from re_dist.core.sharded import BLOCK
from re_dist.engine import parts
from re_dist.index.folder import runs
from re_dist.index.folder.layout import WholeLists
from re_dist.index.write import encoding
from re_dist.io.storage import Location
from tests.index.kit import (
    QUICK,
    build,
    contents,
    index_bytes,
    nearest,
    read,
    report,
    run,
    saved,
    vectors,
)

FACTORY = "OPQ4_12,IVF16_HNSW32,PQ4x4fsr,RFlat"
WORDS = ("--factory", FACTORY, *QUICK)
KILLED_AT = """
import os, sys
from re_dist.cli.main import main
from re_dist.cli.progress import Progress
from re_dist.index.write import encoding
encoding.PART_BYTES = 1
Progress.say = lambda _, line: line.startswith(sys.argv[1]) and os.kill(os.getpid(), 9)
main(sys.argv[2:])
"""


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("data") / "rows.npy", vectors(3 * BLOCK + 5))


@pytest.fixture(scope="module")
def expected(data):
    build(data, data.parent / "index", FACTORY, threads=1)
    return index_bytes(data.parent / "index")


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(encoding, "PART_BYTES", 1)


def test_threads_parts_and_pieces_change_no_byte(
    data, expected, tmp_path, small_parts, monkeypatch
):
    monkeypatch.setattr(parts, "READ_BYTES", 1)
    build(np.load(data), tmp_path, FACTORY, threads=3)
    assert index_bytes(tmp_path) == expected


@pytest.mark.slow
def test_a_long_index_is_copied_in_pieces(data, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "PIECE_BYTES", 200)
    rows = np.load(data)
    build(rows[: 2 * BLOCK], tmp_path, FACTORY, train=rows)
    build_index(rows[2 * BLOCK :], tmp_path, add_to=tmp_path)
    assert index_bytes(tmp_path) == expected


def test_workers_give_the_same_bytes_though_one_is_killed(
    data, expected, tmp_path, ray_address, small_parts, monkeypatch
):
    from re_dist.index.build import pipeline as jobs

    def encode_rows(job, *arguments):
        (worker,) = job.map(lambda *span: os.getpid(), arguments[0], [slice(0, 1)])
        assert worker != os.getpid()
        os.kill(worker, signal.SIGKILL)
        return encoding.encode_rows(job, *arguments)

    monkeypatch.setattr(jobs, "encode_rows", encode_rows)
    build(data, tmp_path, FACTORY, workers=2, threads=1, address=ray_address, worker_memory="1GB")
    assert index_bytes(tmp_path) == expected
    assert report(tmp_path)["workers_lost"] == 1


@pytest.mark.parametrize("line", ["training the rotation", "encoded part 2"])
def test_a_killed_driver_resumes_to_the_same_bytes(
    line, data, expected, tmp_path, small_parts, capsys
):
    words = ["index", data, *WORDS, "-o", tmp_path, "--resume"]
    killed = subprocess.run([sys.executable, "-c", KILLED_AT, line, *words])
    assert killed.returncode == -signal.SIGKILL
    assert run(*words, "--seed", "1") == 2
    assert "seed was 0 and is now 1" in capsys.readouterr().err
    for damaged in tmp_path.glob(".re-dist/*/checkpoints/runs/part-000000"):
        damaged.write_bytes(damaged.read_bytes()[:-100])
    assert run(*words) == 0
    assert index_bytes(tmp_path) == expected
    said = capsys.readouterr().err
    if line.startswith("encoded"):
        assert "part 1/4" in said and "part 2/4" not in said and "training" not in said
    assert set(os.listdir(tmp_path)) - {"encoder.npz"} == {
        "_manifest.json",
        "index.faiss",
        "report.json",
    }
    assert (tmp_path / "encoder.npz").exists() == ("encoder.npz" in report(tmp_path)["files"])


def test_too_little_worker_memory_is_refused(data, tmp_path):
    with pytest.raises(InputError, match="raise `worker_memory`"):
        build(data, tmp_path, FACTORY, worker_memory="50MB")


@pytest.fixture
def old(tmp_path):
    build(vectors(500), tmp_path / "index", "IVF4,PQ4", metric="cosine")
    return tmp_path / "index"


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (np.zeros((3, 16)), {}, "row 0: is zero, so it has no cosine"),
        (np.full((3, 16), np.nan), {}, "row 0: holds a NaN"),
        (np.full((3, 16), 1e200), {}, "too large for FAISS"),
        (np.ones((3, 8)), {}, "has 8 dimensions, and the index has 16"),
        (np.ones((3, 16)), {"metric": "l2"}, "metric cannot be chosen when adding"),
        (np.ones((3, 16)), {"factory": "PQ4"}, "factory cannot be chosen when adding"),
    ],
)
def test_a_refused_add_leaves_the_index_whole(rows, options, message, old):
    before = contents(old)
    with pytest.raises(InputError, match=message):
        build_index(rows, old, add_to=old, **options)
    assert contents(old) == before and not (old / ".re-dist").exists()


def test_a_full_disk_leaves_the_index_whole_and_the_add_happens_once(old, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    before, rows = contents(old), vectors(40, seed=1)
    with monkeypatch.context() as patch, pytest.raises(JobError, match="disk is full"):
        patch.setattr(WholeLists, "render", full)
        build_index(rows, old, add_to=old)
    assert contents(old) == before
    for _ in range(2):
        build_index(rows, old, add_to=old, resume=True)
        assert read(old).ntotal == 540


def test_an_add_stopped_while_it_publishes_is_completed(old, monkeypatch):
    def stop(file, target):
        raise JobError("stopped")

    rows = vectors(40, seed=1)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="published.*stopped"):
        patch.setattr(Location, "link_to", stop)
        build_index(rows, old, add_to=old)
    assert (len(open_index(old)), read(old).ntotal) == (540, 500)
    assert build_index(rows, old, add_to=old, resume=True)["rows"] == read(old).ntotal == 540


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: b"junk" + data[4:]])
def test_a_damaged_index_is_refused(damage, old):
    (old / "index.faiss").write_bytes(damage(index_bytes(old)))
    with pytest.raises(InputError, match=r"index\.faiss: "):
        build_index(vectors(5), old, add_to=old)


def test_a_bad_row_stops_the_job_before_it_trains(tmp_path, monkeypatch):
    monkeypatch.delattr("re_dist.index.build.parts.train")
    rows = vectors(500)
    rows[499] = 0
    with pytest.raises(InputError, match="row 499: is zero"):
        build(rows, tmp_path / "out", "IVF4,Flat", metric="cosine", train=vectors(100))
    assert not (tmp_path / "out").exists()


def test_the_command_says_what_it_chose_and_why(tmp_path, capsys):
    assert run("index", saved(tmp_path / "x.npy", vectors(9)), "-o", tmp_path / "out", "-q") == 0
    printed = capsys.readouterr()
    assert "chose IVF1,Flat: for 9 rows" in printed.out and not printed.err


def test_the_sift1m_job_builds_and_reports(tmp_path):
    base, queries = vectors(600), vectors(20, seed=1)
    for name, rows in (("base", base), ("learn", vectors(300, seed=2)), ("query", queries)):
        writers.vecs(tmp_path / f"sift_{name}.fvecs", rows)
    writers.vecs(tmp_path / "sift_groundtruth.ivecs", nearest(queries, base).astype("i4"))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = Path(__file__).parents[2] / "jobs/sift1m.sh"
    printed = subprocess.check_output(
        ["bash", script, tmp_path, tmp_path / "out", "--threads", "1"],
        env=os.environ | {"FACTORY": "IVF4,Flat", "PATH": path},
        text=True,
    )
    assert "holds 600 rows" in printed and "10@10" in printed
    assert report(tmp_path / "out/evaluation")["results"][-1]["recall"]["10@10"] == 1


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "holds a NaN"), (1e20, "holds a value")])
def test_a_large_slow_input_is_checked_as_it_is_encoded(value, cause, tmp_path, monkeypatch):
    rows = np.random.default_rng(0).normal(size=(300, 8)).astype(np.float32)
    np.save(tmp_path / "good.npy", rows)
    rows[123, 4] = value
    np.savez(tmp_path / "rows.npz", rows=rows)
    monkeypatch.setattr("re_dist.index.inputs.sources.CHECKED_BYTES", 0)
    monkeypatch.setattr("re_dist.index.inputs.sources._check", lambda *_: None)
    with pytest.raises(InputError, match=f"row 123: {cause}"):
        build_index(
            tmp_path / "rows.npz",
            tmp_path / "out",
            factory="IVF4,Flat",
            train=tmp_path / "good.npy",
        )
