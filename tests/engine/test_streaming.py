"""Rows that do not fit come from the disk or the source at each pass, and nothing else changes."""

import os
import threading
from functools import partial

import numpy as np
import pytest

from re_dist.core.sharded import BLOCK
from re_dist.engine.checkpoints import Checkpoints
from re_dist.engine.job import open_job
from re_dist.engine.resources import Resources
from re_dist.engine.sizing import process_memory
from re_dist.errors import InputError
from re_dist.io.inputs import open_rows
from re_dist.io.rows import Rows
from re_dist.io.storage import Location
from tests.engine.toys import STEPS, Steps, expected, solve, values

X = values(blocks=12)


class Counted(Rows):
    n, d, dtype = *X.shape, X.dtype
    count = 0

    def scan(self, start, stop):
        self.count += stop - start
        return X[start:stop].copy(), {}

    def locate(self, row):
        return f"row {row}"

    def fingerprint(self):
        return {}


def room_for(blocks, disk=0):
    memory = process_memory(X.shape[1], 1) + 8 * len(X) + blocks * BLOCK * X.shape[1]
    return Resources(threads=1, worker_memory=memory, worker_disk=disk)


@pytest.mark.parametrize(("blocks", "cached"), [(1, 0), (6, 4 * BLOCK), (13, len(X))])
def test_what_fits_is_read_once_and_the_rest_at_each_pass(blocks, cached):
    rows = Counted()
    with open_job(room_for(blocks)) as job:
        assert solve(job, rows) == expected(X)
    assert rows.count == cached + STEPS * (len(X) - cached)


@pytest.mark.parametrize(("blocks", "disk", "again"), [(1, "1GB", 0), (6, "1GB", 0), (6, 3, 5)])
def test_what_does_not_fit_is_fetched_once_within_the_disk_budget(blocks, disk, again):
    rows, budget = Counted(), disk if disk == "1GB" else disk * BLOCK * X.shape[1]
    with open_job(room_for(blocks, budget)) as job:
        assert solve(job, rows) == expected(X)
    assert rows.count == len(X) + (STEPS - 1) * (again and len(X) - 7 * BLOCK)


def test_rows_and_weights_come_back_from_the_disk_in_any_range(monkeypatch):
    monkeypatch.setattr("re_dist.engine.table.LEAST_ROUND_BLOCKS", 1)
    monkeypatch.setattr("re_dist.engine.shard.STREAMED_BYTES", 2 * BLOCK * X.shape[1])
    rows = Counted()
    rows.weights = lambda start, stop: np.arange(start, stop) / 7
    with open_job(room_for(12, "1GB")) as job, job.load(rows, state=8) as table:
        table.run(lambda chunk: 0)
        found = table.total(lambda chunk: [(chunk.rows, chunk.weights)])
    values, weights = map(np.concatenate, zip(*found, strict=True))
    np.testing.assert_array_equal(values, X)
    np.testing.assert_array_equal(weights, np.arange(len(X)) / 7)
    assert rows.count == len(X)


def test_a_full_disk_only_costs_more_fetching(monkeypatch):
    if not os.path.exists("/dev/full"):
        pytest.skip("needs /dev/full")
    monkeypatch.setattr("tempfile.TemporaryFile", partial(open, "/dev/full", "r+b"))
    rows = Counted()
    with open_job(room_for(1, "1GB")) as job:
        assert solve(job, rows) == expected(X)
    assert rows.count == STEPS * len(X)


def test_a_raw_file_on_the_disk_is_not_copied(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.TemporaryFile", lambda **_: pytest.fail("a copy was made"))
    np.save(tmp_path / "rows.npy", X)
    with open_job(room_for(1, "1GB")) as job:
        assert solve(job, open_rows(tmp_path / "rows.npy")) == expected(X)


def test_the_next_chunk_is_fetched_while_this_one_is_computed():
    begun = {start: threading.Event() for start in range(0, len(X) + BLOCK, BLOCK)}

    class Watched(Counted):
        def scan(self, start, stop):
            begun[start].set()
            return super().scan(start, stop)

    def task(chunk):
        coming = chunk.start + BLOCK
        assert coming >= len(X) or begun[coming].wait(30)
        assert coming >= len(X) or not begun[coming + BLOCK].is_set()
        return chunk.n

    with open_job(room_for(6)) as job, job.load(Watched(), state=8) as table:
        assert table.run(task) == len(X)


@pytest.mark.parametrize(
    ("reserve", "state", "driver", "remedy"),
    [
        (10**9, 0, 0, "fewer workers with more `threads` or larger nodes, or use a smaller model"),
        (0, 4000, 0, "or use 4 workers or more"),
        (0, 0, 10**15, "on the machine that runs the command"),
    ],
)
def test_a_job_that_cannot_fit_is_refused_with_its_remedy(reserve, state, driver, remedy):
    memory = process_memory(X.shape[1], 1) + BLOCK * X.shape[1] + 1000 * len(X)
    with open_job(Resources(threads=1, worker_memory=memory)) as job:
        job.require("the work", Counted(), 0, 1000)
        with pytest.raises(InputError, match=f"the work does not fit.*{remedy}"):
            job.require("the work", Counted(), reserve, state, driver=driver)


@pytest.mark.parametrize(("before", "after"), [(1, 13), (13, 6)])
def test_a_job_resumes_with_other_memory(before, after, tmp_path, every_step):
    saved = Checkpoints(Location.parse(tmp_path), {})
    first = open_job(room_for(before), checkpoints=saved, observe=Steps(until=4))
    with pytest.raises(KeyboardInterrupt), first as job:
        solve(job, Counted())
    with open_job(room_for(after), checkpoints=saved, observe=(steps := Steps())) as job:
        assert solve(job, Counted()) == expected(X)
    assert steps == [4, 5, 6, 7]


@pytest.mark.parametrize("blocks", [1, 6, 13])
def test_a_total_sees_each_row_once(blocks, monkeypatch):
    monkeypatch.setattr("re_dist.engine.table.LEAST_ROUND_BLOCKS", 5)
    with open_job(room_for(blocks)) as job, job.load(Counted(), state=8) as table:
        for _ in range(2):  # before and after the cache is filled
            found = table.total(lambda chunk: [(chunk.start, chunk.rows)])
            assert all(start % BLOCK == 0 for start, _ in found)
            np.testing.assert_array_equal(np.concatenate([rows for _, rows in found]), X)
            table.run(lambda chunk: 0)


def test_a_map_keeps_to_the_memory_too():
    rows, first = Counted(), [slice(0, BLOCK)]
    with open_job(room_for(13)) as job, job.load(rows, state=8) as table:
        table.run(lambda chunk: 0)
        assert list(job.map(lambda *_: 1, rows, first, reserve=X.nbytes + 8 * len(X) - 10**5))
        table.run(lambda chunk: 0)
        assert rows.count == 2 * len(X)  # the table had to give up its cache
        with pytest.raises(InputError, match="raise `worker_memory`"):
            list(job.map(lambda *_: 1, rows, first, reserve=10**9))


class Endless(Counted):
    """More rows than 32 bits can count. Each holds its own number."""

    n, d, dtype = 2**33 + 5, 1, np.dtype(np.float64)

    def scan(self, start, stop):
        return np.arange(start, stop, dtype=np.float64)[:, None], {}


def test_row_numbers_have_64_bits():
    def last(rows, start, stop):
        return rows.ids(start, stop)[-1].as_py(), rows.read(start, stop)[-1, 0]

    with open_job(Resources(threads=1, worker_memory="600MB")) as job:
        assert list(job.map(last, Endless(), [slice(2**33, 2**33 + 5)])) == [(2**33 + 4,) * 2]
        with job.load(Endless(), state=0) as table:
            table.clear()
            span = (2**33, 2**33 + 5)
            calls = {0: (table._key, lambda chunk: (chunk.start, chunk.rows[-1, 0]), span)}
            assert job.pool.call("run", calls) == [(2**33, 2**33 + 4)]
