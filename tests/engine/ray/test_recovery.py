"""Real actors that die, stop, hang and fail."""

import time

import numpy as np
import psutil
import pytest

from re_dist.core.sharded import BLOCK
from re_dist.core.threads import spans
from re_dist.engine import pool, table
from re_dist.engine.checkpoints import Checkpoints
from re_dist.engine.job import open_job
from re_dist.engine.resources import Resources
from re_dist.engine.sizing import process_memory
from re_dist.errors import InputError, JobError
from re_dist.io import files
from re_dist.io.inputs import open_rows
from re_dist.io.storage import Location
from tests.engine.toys import STEPS, Fault, Steps, expected, solve, values

pytestmark = pytest.mark.usefixtures("cluster", "every_step")


def workers(count, **more):
    return Resources(workers=count, threads=1, **more)


def ends(pid):
    try:
        psutil.Process(pid).wait(30)
    except psutil.NoSuchProcess:
        pass
    except psutil.TimeoutExpired:
        return False
    return True


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("SIGKILL", "was killed"),
        ("SIGSTOP", "no sign of work"),
        ("hang", "no sign of work"),
        ("memory", "out of memory: planted"),
        ("storage", "planted"),
    ],
)
def test_a_lost_worker_costs_no_finished_step(kind, cause, rows, tmp_path):
    fault, steps, said = Fault(kind, tmp_path), Steps(), []
    with open_job(workers(2, worker_timeout=3), observe=steps, say=said.append) as job:
        assert solve(job, rows, fault) == expected(values())
        assert job.pool.lost == 1
    assert steps == list(range(STEPS))
    assert cause in said[0]
    assert ends(*fault.victims())


def test_workers_that_die_together_are_one_loss(rows, tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "MAX_ATTEMPTS", 2)
    monkeypatch.setattr("re_dist.engine.ray.pool.FAN_IN", 2)  # and three need a tree
    faults = []
    for row in (0, rows.n - 1):
        (tmp_path / str(row)).mkdir()
        faults.append(Fault("SIGKILL", tmp_path / str(row), row=row))
    with open_job(workers(3)) as job:
        assert solve(job, rows, *faults) == expected(values())
        assert job.pool.lost == 2


def test_a_successor_joins_at_a_checkpoint(rows, tmp_path):
    sizes = []

    def observe(record, total):
        sizes.append(job.pool.size)
        deadline = time.monotonic() + 60
        while job.pool.size == 1 and not job.pool._ready and time.monotonic() < deadline:
            job.pool._poll(0.1)

    with open_job(workers(2), observe=observe) as job:
        assert solve(job, rows, Fault("SIGKILL", tmp_path, step=2)) == expected(values())
    assert len(sizes) == STEPS
    assert sizes[-1] == 2


def test_survivors_with_too_little_memory_wait_for_the_successor(rows, tmp_path):
    memory = process_memory(rows.d, 1) + 1000 * rows.n * 3 // 4
    with open_job(workers(2, worker_memory=memory)) as job:
        assert solve(job, rows, Fault("SIGKILL", tmp_path), state=1000) == expected(values())
        assert job.pool.size == 2


def test_the_same_failure_again_and_again_ends_the_job_with_its_cause(rows, tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "MAX_ATTEMPTS", 2)
    fault = Fault("memory", tmp_path, times=99)
    message = "lost 2 times at the same point; the last cause: out of memory: planted"
    with pytest.raises(JobError, match=message), open_job(workers(1)) as job:
        solve(job, rows, fault)
    assert len(set(fault.victims())) == 2


def test_bugs_and_bad_rows_are_not_tried_again(rows, tmp_path):
    fault, bad = Fault("bug", tmp_path, times=99), values().astype(np.float32)
    bad[9000, 1] = np.nan
    np.save(tmp_path / "bad.npy", bad)
    with open_job(workers(1)) as job:
        with pytest.raises(InputError, match=r"bad\.npy, row 9000: holds a NaN"):
            job.load(open_rows(tmp_path / "bad.npy")).run(lambda chunk: 0)
        with pytest.raises(JobError, match="a worker failed: ZeroDivisionError: planted"):
            solve(job, rows, fault)
    assert len(fault.victims()) == 1


def test_a_total_keeps_the_rounds_that_were_finished(rows, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "LEAST_ROUND_BLOCKS", 1)
    fault = Fault("SIGKILL", tmp_path, step=0, row=2 * BLOCK)

    def task(chunk):
        with (tmp_path / "starts").open("a") as log:
            print(chunk.start, file=log)
        fault(0, chunk.start, chunk.start + len(chunk.rows))
        return chunk.rows[:, 0].tolist()

    with open_job(workers(2)) as job, job.load(rows) as loaded:
        assert loaded.total(task) == values()[:, 0].tolist()
    starts = [int(start) // BLOCK for start in (tmp_path / "starts").read_text().split()]
    assert [starts.count(block) for block in range(5)] == [1, 1, 2, 1, 1]


def test_a_map_gives_each_range_once_and_in_order_despite_a_death(rows, tmp_path):
    fault = Fault("SIGKILL", tmp_path, step=0, row=9000)

    def read(rows, start, stop):
        fault(0, start, stop)
        (tmp_path / f"began-{start}").touch()
        deadline = time.monotonic() + 30
        # In lock step, neither the third range nor the fourth would begin before the first ends.
        while start == 0 and not list(tmp_path.glob("began-[23]000")):
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return rows.read(start, stop)

    with open_job(workers(2)) as job:
        found = list(job.map(read, rows, spans(rows.n, 1000)))
    np.testing.assert_array_equal(np.concatenate(found), values())
    assert len(fault.victims()) == 1


def test_paths_that_only_the_driver_sees_are_served_through_it(rows, hidden, tmp_path, monkeypatch):
    rows = open_rows(hidden / "rows.npy")
    checkpoints = Checkpoints(Location.parse(hidden / "checkpoints"), {})
    steps = Steps()
    with open_job(workers(2), checkpoints=checkpoints, observe=steps) as job:
        assert solve(job, rows, Fault("SIGKILL", tmp_path)) == expected(values())
        assert steps == list(range(STEPS))
        (found,) = job.map(lambda rows, start, stop: rows.read(start, stop), rows, [slice(5, 9)])
        np.testing.assert_array_equal(found, values()[5:9])
        monkeypatch.setattr(files, "MAX_SHIPPED_BYTES", 1000)
        with pytest.raises(InputError, match=r"rows\.npy: a worker cannot read .* too large"):
            job.load(rows).total(lambda chunk: 0)
