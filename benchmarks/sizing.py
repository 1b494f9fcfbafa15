"""A cost model of a k-means step: fitted in one process, checked on Ray, and then extrapolated."""

import math
import pickle
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.memory import tiled
from benchmarks.vectors import arguments, print_table
from re_dist.engine.job import open_job
from re_dist.engine.ray.cluster import private_ray
from re_dist.engine.ray.pool import FAN_IN
from re_dist.engine.resources import Resources
from re_dist.engine.shard import STREAMED_BYTES
from re_dist.engine.sizing import job_memory
from re_dist.io.inputs import open_rows
from re_dist.io.rows import Rows
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from re_dist.quantisers.kmeans.sweep import Sweep
from re_dist.quantisers.trainer import train

K, D, ROW_BYTES = 1024, 128, 512
SETTINGS = KMeansQuantiser(k=K, steps=6, max_iter=0)
NETWORK = 1.25e9
"""Bytes a second between nodes: assumed, not measured."""


@dataclass(frozen=True)
class Costs:
    """Seconds for the driver's part of a step, a row, reading a row and a round trip; and bytes."""

    driver: float
    row: float
    read: float
    trip: float
    down: int
    up: int

    def seconds(self, n: int, workers: int, streamed: float, network: float = math.inf) -> float:
        levels = max(1, math.ceil(math.log(workers, FAN_IN)))
        moved = workers * self.down + levels * min(workers, FAN_IN) * self.up
        work = n / workers * (self.row + streamed * self.read)
        return self.driver + work + levels * self.trip + moved / network


def step_seconds(rows: Rows, resources: Resources, sizes: list[Any] | None = None) -> float:
    """The mean of the steps after the second, which is where the candidate lists are chosen.

    It is the processor time of the driver and the busiest worker, which other load hardly moves.
    """
    clocks = []

    def observe(*_: object) -> None:
        ask = (lambda *_: time.process_time(), rows, (0, 1), 0)
        places = range(job.pool.size if resources.uses_ray else 0)
        clocks.append([time.process_time(), 0, *job.pool.call("apply", dict.fromkeys(places, ask))])

    with open_job(resources, observe=observe) as job:
        reduce = job.pool.reduce

        def weighed(key: int, task: Any, workers: int) -> Any:
            sums = reduce(key, task, workers)
            if isinstance(task, Sweep):
                sizes.append((len(pickle.dumps(task)), len(pickle.dumps(sums))))
            return sums

        if sizes is not None:
            job.pool.reduce = weighed
        train(job, rows, SETTINGS, score_all=False)
    driver, *workers = np.subtract(clocks[-1], clocks[1]) / (len(clocks) - 2)
    return driver + max(workers)


def trip_seconds(rows: Rows, down: int, up: int) -> float:
    load = np.zeros(down, np.uint8)
    with open_job(Resources(workers=2, threads=1)) as job, job.load(rows) as table:
        times = []
        for _ in range(15):
            began = time.perf_counter()
            table.run(lambda chunk: np.resize(load, up))
            times.append(time.perf_counter() - began)
    return min(times)


def streamed_share(n: int, workers: int, memory: int) -> float:
    room = memory - job_memory(n, D, 0, k=K, workers=workers)
    needed = n / workers * ROW_BYTES
    return 0.0 if room >= needed else 1 - (room - min(STREAMED_BYTES, room / 3)) / needed


def fit(base: Path, work: Path) -> Costs:
    few, many, here = open_rows(tiled(base, 100_000, work / "few.fvecs")), open_rows(base), []
    one = Resources(threads=1)
    step_seconds(few, one, here)  # also compiles
    small, large = step_seconds(few, one), step_seconds(many, one)
    row = (large - small) / (many.n - few.n)
    tight = job_memory(many.n, D, 0, k=K) + 100 * 10**6
    streamed = step_seconds(many, Resources(threads=1, worker_memory=tight))
    read = (streamed - large) / many.n / streamed_share(many.n, 1, tight)
    down, up = map(int, np.mean(here, axis=0))
    return Costs(small - row * few.n, row, read, trip_seconds(few, down, up), down, up)


def size(count: float) -> str:
    return f"{count / 1e9:.3g} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rows", type=int, default=4_000_000, help="for the streamed check")
    parser.add_argument("--work", type=Path, required=True, help="for the tiled rows")
    args = parser.parse_args()
    args.work.mkdir(exist_ok=True)
    base = args.sift1m / "sift_base.fvecs"
    large = tiled(base, args.rows, args.work / f"{args.rows}.fvecs")
    with private_ray(2):
        costs, checks = fit(base, args.work), []
        print(costs, end="\n\n", flush=True)
        for file, workers in ((base, 1), (base, 2), (large, 2)):
            rows, memory = open_rows(file), 10**9 * (1 if file == large else 2)
            share = streamed_share(rows.n, workers, memory)
            took = step_seconds(rows, Resources(workers, threads=1, worker_memory=memory))
            model = costs.seconds(rows.n, workers, share)
            checks.append([f"{rows.n:,}", workers, f"{share:.0%}", f"{model:.2f}", f"{took:.2f}"])
    print_table(["rows", "workers", "streamed", "model, s", "measured, s"], checks)
    print_table(
        ["rows", "workers", "memory, held", "streamed", "traffic", "step, held", "streamed"],
        (
            [
                f"10{'⁶⁷⁸⁹'[power - 6]}",
                workers,
                *(size(job_memory(10**power, D, item, k=K, workers=workers)) for item in (4, 0)),
                size(workers * (costs.down + costs.up)),
                *(f"{costs.seconds(10**power, workers, s, NETWORK):.3g} s" for s in (0, 1)),
            ]
            for power in range(6, 10)
            for workers in (1, 16, 256)
        ),
    )


if __name__ == "__main__":
    main()
