"""Resuming in this process: what is kept, what is refused, and what damage costs."""

import errno
import json
import types

import numpy as np
import pytest

from re_dist.engine import checkpoints, table
from re_dist.engine import job as jobs
from re_dist.engine.archives import Damaged, read_arrays, write_arrays
from re_dist.engine.pool import Retries, WorkerLost
from re_dist.engine.resources import Resources
from re_dist.engine.session import Session
from re_dist.errors import InputError, JobError
from re_dist.io.inputs import open_rows
from re_dist.io.storage import Location, disk
from tests.engine.toys import STEPS, Steps, expected, solve, values


@pytest.fixture
def run(rows, tmp_path, every_step, monkeypatch):
    monkeypatch.setattr(table, "PART_BYTES", 8 * 5000)

    def run(steps=None, *, settings=None, **session):
        now = open_rows(tmp_path / "rows.npy")
        session = Session(tmp_path / "out", **{"resume": True, "observe": steps, **session})
        settings = settings or {"k": 1}
        return session.run(
            "toy", settings, now.fingerprint(), lambda job, _: {"x": solve(job, now)}
        )

    return run


@pytest.fixture
def stage(run, tmp_path):
    """The checkpoints of a job that was interrupted after saving its fifth step."""
    with pytest.raises(KeyboardInterrupt):
        run(Steps(until=5))
    return next(tmp_path.glob("out/.re-dist/*/checkpoints/churn"))


def test_a_job_goes_on_from_its_last_checkpoint_and_leaves_none(run, stage, tmp_path):
    assert sorted(step.name for step in stage.iterdir()) == ["000000004", "000000005"]
    assert run(steps := Steps())["x"] == expected(values())
    assert steps == [5, 6, 7]
    assert {file.name for file in (tmp_path / "out").iterdir()} == {"_manifest.json", "report.json"}
    assert run(steps := Steps())["x"] == expected(values())
    assert steps == []


def test_unfinished_work_is_not_thrown_away_unasked(run, stage):
    with pytest.raises(InputError, match="pass resume=True"):
        run(resume=False)
    run(steps := Steps(), resume=False, overwrite=True)
    assert steps == list(range(STEPS))


def test_a_changed_setting_input_or_format_is_refused_by_name(run, stage, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="differs: k was 1 and is now 2"):
        run(settings={"k": 2})
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "FORMAT_VERSION", 0)
        with pytest.raises(InputError, match="written by a later re-dist"):
            run()
    changed = values()
    changed[12345, 2] += 1
    np.save(tmp_path / "rows.npy", changed)
    with pytest.raises(InputError, match=r"differs: \S*rows\.npy was"):
        run()
    np.save(tmp_path / "rows.npy", values())
    run(steps := Steps())
    assert steps == [5, 6, 7]


def flip(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize("name", ["driver.npz", "rows-10000-15000.npz"])
@pytest.mark.parametrize(
    "damage", [flip, lambda f: f.write_bytes(f.read_bytes()[:-9]), lambda f: f.write_bytes(b"")]
)
def test_a_damaged_checkpoint_is_passed_over(run, stage, name, damage):
    damage(stage / "000000005" / name)
    with pytest.warns(UserWarning, match=f"{name}: is damaged"):
        assert run(steps := Steps())["x"] == expected(values())
    assert steps == [4, 5, 6, 7]


def test_a_checkpoint_that_lacks_an_array_is_damaged(run, stage):
    arrays = read_arrays(file := Location.parse(stage / "000000005/driver.npz"))
    del arrays[next(name for name in arrays if name != "__header__")]
    write_arrays(file, arrays)
    with pytest.warns(UserWarning, match="driver.npz: is damaged"):
        assert run(steps := Steps())["x"] == expected(values())
    assert steps == [4, 5, 6, 7]


def test_with_no_whole_checkpoint_a_job_starts_afresh(run, stage):
    (stage / "000000005/driver.npz").unlink()
    (stage / "000000004/rows-20000-20557.npz").unlink()
    with pytest.warns(UserWarning, match="is damaged"):
        assert run(steps := Steps())["x"] == expected(values())
    assert steps == list(range(STEPS))


def test_no_changed_byte_of_an_archive_gives_other_arrays(tmp_path):
    file, arrays = Location.parse(tmp_path / "a.npz"), {"a": np.arange(3), "b": np.ones(2)}
    write_arrays(file, arrays)
    whole = file.read_bytes()
    for at in range(len(whole)):
        (tmp_path / "a.npz").write_bytes(whole[:at] + bytes([whole[at] ^ 0x41]) + whole[at + 1 :])
        try:
            found = read_arrays(file)
        except Damaged:
            continue
        np.testing.assert_equal(found, arrays)


def test_parts_of_an_unknown_job_are_not_trusted(run, stage, tmp_path):
    (stage.parent / "parts").mkdir()
    (stage.parent / "parts/part-0").touch()
    flip(stage.parent / "job/000000000/driver.npz")
    with pytest.warns(UserWarning, match="is damaged"), pytest.raises(KeyboardInterrupt):
        run(steps := Steps(until=6))
    assert steps == [5, 6]
    assert not list(tmp_path.rglob("parts"))


def test_a_damaged_claim_does_not_hand_the_stages_to_another_job(run, stage):
    flip(stage.parent / "job/000000000/driver.npz")
    with pytest.raises(InputError, match="k was 1 and is now 2"):
        run(settings={"k": 2})
    with pytest.warns(UserWarning, match="is damaged"):
        run(steps := Steps())
    assert steps == [5, 6, 7]


def test_a_later_format_is_refused_and_kept(run, stage, tmp_path):
    file = Location.parse(stage / "000000005/driver.npz")
    header = np.frombuffer(json.dumps({"format_version": 4}).encode(), np.uint8)
    write_arrays(file, {"__header__": header})
    with pytest.raises(InputError, match="written by a later re-dist"):
        run()
    assert len(list(tmp_path.rglob("000000005/driver.npz"))) == 1


def test_a_full_disk_is_named_and_keeps_what_was_finished(run, monkeypatch):
    write = disk.write_atomically

    def fill(path, data):
        if "000000004/rows-10000" in str(path):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, data)

    with monkeypatch.context() as patch:
        patch.setattr(disk, "write_atomically", fill)
        with pytest.raises(JobError, match="the disk is full"):
            run()
    assert run(steps := Steps())["x"] == expected(values())
    assert steps == [3, 4, 5, 6, 7]


def test_a_job_that_did_no_work_leaves_no_folder(run, tmp_path):
    with pytest.raises(InputError, match=r"has 1 MB and needs .* raise `worker_memory`"):
        run(resources=Resources(worker_memory="1MB"))
    assert not (tmp_path / "out").exists()


def test_a_second_job_is_kept_out_of_the_folder(run):
    def intrude(record, total):
        with pytest.raises(InputError, match="another job is writing here"):
            run()

    assert run(intrude)["x"] == expected(values())


@pytest.mark.parametrize("cost", [0.01, 0.5, 4.0])
def test_checkpoints_are_paced_by_what_they_cost(cost, rows, tmp_path, monkeypatch):
    """On a pretended clock, by which a step takes a minute."""
    now, saved = [0.0], []
    clock = types.SimpleNamespace(monotonic=lambda: now[0], perf_counter=lambda: now[0])
    monkeypatch.setattr(jobs, "time", clock)

    class Slow(checkpoints.Checkpoints):
        def save(self, stage, snapshot, table=None):
            saved.extend([len(snapshot.history)] if table else [])
            now[0] += cost if table else 0

    def observe(record, total):
        now[0] += 60

    with jobs.open_job(
        Resources(), checkpoints=Slow(Location.parse(tmp_path / "c"), {}), observe=observe
    ) as job:
        solve(job, rows)
    assert saved == ([1, 3, 5, 7] if cost == 4 else [1, 2, 3, 4, 5, 6, 7])
    assert job.timings["checkpoints"] < 0.05 * now[0]


def test_progress_and_lost_nodes_earn_more_attempts():
    retries = Retries(0)
    for progress in range(100):
        retries.add(WorkerLost("killed"), progress // 4)
    for _ in range(24):
        retries.add(WorkerLost("reclaimed", with_node=True), 50)
    with pytest.raises(JobError, match=r"25 times .* reclaimed"):
        retries.add(WorkerLost("reclaimed", with_node=True), 50)
