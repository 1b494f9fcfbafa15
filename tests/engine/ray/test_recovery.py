"""Real actors that die, stop, hang and fail."""

import time

import numpy as np
import psutil
import pytest

from re_dist.common.threads import spans
from re_dist.core.sharded import BLOCK
from re_dist.engine import pool, table
from re_dist.engine.checkpoints import Checkpoints
from re_dist.engine.job import open_job
from re_dist.engine.ray.handle import WorkerHandle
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
    assert cause in next(line for line in said if not line.startswith("waiting for workers"))
    assert ends(*fault.victims())


def test_a_worker_lost_between_a_step_and_its_checkpoint_costs_that_step(rows):
    steps = []

    def observe(record, total):
        steps.append(record.step)
        if steps == [0, 1, 2]:
            psutil.Process(job.pool.workers[0].last.process[0]).kill()

    with open_job(workers(2), observe=observe) as job:
        assert solve(job, rows) == expected(values())
        assert job.pool.lost == 1
    assert steps == [0, 1, 2, *range(2, STEPS)]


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


def until_ready(pool, count):
    deadline = time.monotonic() + 60
    while pool.size + len(pool._ready) < count and time.monotonic() < deadline:
        pool._poll(0.1)


def test_a_job_starts_on_its_least_workers_and_takes_in_the_rest(rows):
    import ray

    holder = ray.remote(num_cpus=3)(type("Holder", (), {"up": lambda self: True})).remote()
    ray.get(holder.up.remote())
    sizes = []

    def observe(record, total):
        sizes.append(job.pool.size)
        if record.step == 2:
            ray.kill(holder)
            until_ready(job.pool, 2)

    with open_job(workers(2, min_workers=1), observe=observe) as job:
        assert solve(job, rows) == expected(values())
    assert sizes == [1] * 3 + [2] * (STEPS - 3)


def test_with_only_a_least_number_a_job_grows_with_its_cluster(rows, cluster, monkeypatch):
    nodes = [1]
    for name in ("node_cpus", "free_cpus"):
        monkeypatch.setattr(f"re_dist.engine.ray.group.{name}", lambda ray: list(nodes))

    def observe(record, total):
        if record.step == 2:
            nodes.append(1)
            until_ready(job.pool, 2)

    with open_job(Resources(address=cluster, min_workers=1), observe=observe) as job:
        assert job.pool.size == 1
        assert solve(job, rows) == expected(values())
        assert (job.pool.size, job.pool.lost) == (2, 0)


def test_the_driver_serves_and_hears_few_workers_however_many_there_are(rows, monkeypatch):
    """Each worker passes for a node of its own."""
    monkeypatch.setattr(WorkerHandle, "node", property(id))
    monkeypatch.setattr("re_dist.engine.ray.pool.FAN_OUT", 1)
    with open_job(workers(4)) as job:
        with job.pool.share(7) as shared:
            copies = [shared.near(worker) for worker in job.pool.workers]
            assert len(set(copies)) == 4
            assert copies.count(shared.origin) == 1
            assert job.pool.call("add", dict.fromkeys(range(4), (shared,))) == [7] * 4
        fetched, collect = [], job.pool._collect
        monkeypatch.setattr(
            job.pool, "_collect", lambda calls: fetched.append(len(calls)) or collect(calls)
        )
        with job.load(rows) as loaded:
            loaded.clear()
            found = loaded.run(lambda chunk: chunk.rows[:, 0].tolist())
        assert found == values()[:, 0].tolist()
        assert fetched[-1] == 2
        assert solve(job, rows) == expected(values())


def test_a_worker_keeps_the_function_of_a_map_from_call_to_call(rows):
    calls = []
    with open_job(workers(1)) as job:
        count = lambda *_: calls.append(0) or len(calls)  # noqa: E731
        assert list(job.map(count, rows, spans(3, 1))) == [1, 2, 3]


def test_workers_cannot_count_on_more_memory_than_their_node_has(rows):
    with open_job(workers(2, worker_memory="900TB")) as job:
        assert job.pool.memory < psutil.virtual_memory().total / 2
        with pytest.raises(InputError, match="does not fit"):
            job.load(rows, reserve=psutil.virtual_memory().total // 2).clear()
