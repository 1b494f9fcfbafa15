"""A problem in which every step depends on each row's state, and faults to plant in it."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from re_dist.core.loop import Fit
from re_dist.core.schedule import algorithm2
from re_dist.core.sharded import BLOCK
from re_dist.engine.checkpoints import Snapshot
from re_dist.io.storage import TransientError

PRIME = 1_000_003
STEPS = 8


def values(blocks=5, d=4):
    return np.random.default_rng(0).integers(0, 256, (blocks * BLOCK + 77, d), dtype=np.uint8)


def expected(x):
    """What `solve` must give, worked out in one piece."""
    state, total = np.zeros(len(x), np.int64), 0
    for _ in range(STEPS):
        state = (3 * state + x[:, 0] + total) % PRIME
        total = int(state @ (np.arange(len(x)) % 7)) % PRIME
    return total


@dataclass(frozen=True)
class Fault:
    """Strikes whoever works on `row` at `step`, the first `times` times."""

    kind: str
    folder: Path
    step: int = 4
    row: int = 0
    times: int = 1

    def __call__(self, step, start, stop):
        if step != self.step or not start <= self.row < stop or len(self.victims()) >= self.times:
            return
        (self.folder / f"victim-{time.time_ns()}-{os.getpid()}").touch()
        if self.kind == "hang":
            time.sleep(600)
        elif self.kind.startswith("SIG"):
            # Sent to the process, SIGSTOP would go to another thread while this one ran on.
            signal.raise_signal(getattr(signal, self.kind))
        else:
            errors = {"memory": MemoryError, "storage": TransientError, "bug": ZeroDivisionError}
            raise errors[self.kind]("planted")

    def victims(self):
        return [int(file.name.split("-")[-1]) for file in self.folder.glob("victim-*")]


@dataclass(frozen=True)
class Churn:
    faults: tuple = ()

    def sweep(self, parameters, step):
        def task(chunk):
            stop = chunk.start + len(chunk.rows)
            state = chunk.state("state", (), np.int64)
            state[:] = (3 * state + chunk.rows[:, 0] + parameters["total"]) % PRIME
            for fault in self.faults:
                fault(int(parameters["t"]), chunk.start, stop)
            return int(state @ (np.arange(chunk.start, stop) % 7))

        return task

    def update(self, parameters, step, sums):
        return {"t": parameters["t"] + 1, "total": np.array(sums % PRIME)}, Fit(1.0)


def solve(job, rows, *faults, reserve=0, state=8):
    start = Snapshot({"t": np.array(0), "total": np.array(0)})
    with job.load(rows, reserve, state) as table:
        ended = job.solve("churn", table, Churn(faults), start, algorithm2(STEPS - 1, 0.5))
    return int(ended.parameters["total"])


class Steps(list):
    """An observer that notes the steps taken, and interrupts the job after the step `until`."""

    def __init__(self, until=None):
        self.until = until

    def __call__(self, record, total):
        self.append(record.step)
        if record.step == self.until:
            raise KeyboardInterrupt
