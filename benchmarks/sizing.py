"""A cost model of a k-means step: fitted in one process, checked on Ray, and then extrapolated."""

import json
import math
import pickle
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from benchmarks.support.vectors import arguments, print_table, read
from re_dist.engine.job import open_job
from re_dist.engine.ray.cluster import private_ray
from re_dist.engine.ray.pool import FAN_OUT
from re_dist.engine.resources import Resources
from re_dist.io.inputs import open_rows
from re_dist.quantisers.kmeans.memory import job_memory
from re_dist.quantisers.kmeans.neighbours import searched_for
from re_dist.quantisers.kmeans.plan import USUAL_PERIOD
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from re_dist.quantisers.kmeans.relocation import watched_count
from re_dist.quantisers.kmeans.sweep import Sweep
from re_dist.quantisers.trainer import train

NETWORK = 1.25e9
"""Bytes a second between nodes: assumed, not measured."""
USUAL_WIDTH = 64
"""Candidates in a list. It depends on the data, and the estimates assume this."""
FITTED = [(250_000, 128, 1024), (10**6, 128, 1024), (250_000, 128, 8192)]
FITTED += [(60_000, 768, 512), (60_000, 768, 4096)]
CHECKED = [(10**6, 128, 4096, 2), (500_000, 384, 2048, 1), (200_000, 1024, 16_384, 2)]
ESTIMATED = [(10**power, 128, 1024, workers, 1) for power in (7, 9) for workers in (1, 16, 256)]
ESTIMATED += [(10**8, 1024, 262_144, workers, 16) for workers in (4, 16, 64)]


class Shape(NamedTuple):
    n: int
    d: int
    k: int
    workers: int = 1
    threads: int = 1
    width: float = USUAL_WIDTH
    renewals: float = 1 / USUAL_PERIOD

    def worker_terms(self) -> np.ndarray:
        """Its rows, where sums cost as much as 48 candidates; its lists; and its table of sums."""
        n, d, k = self.n / self.workers, self.d, self.k
        shared = np.array([n * d * (self.width + 48), min(n, k) * d * self.width]) / self.threads
        return np.append(shared, k * d)

    def driver_terms(self) -> np.ndarray:
        """The tables that it updates, and its search for each centroid's neighbours."""
        search = self.k * searched_for(self.k, int(self.width)) * self.renewals / self.threads
        return np.array([self.k * self.d, search * self.d, search])

    def bytes_down(self) -> int:
        return 4 * self.d * (2 * self.k + watched_count(self.k, self.d)) + 4 * self.k * USUAL_WIDTH

    def bytes_up(self) -> int:
        """From one worker that has rows in every cluster."""
        return 8 * self.d * (self.k + watched_count(self.k, self.d)) + 96 * self.k

    def network_seconds(self) -> float:
        """Down a tree of nodes; each worker's share of the sums; and the means to the driver."""
        levels = max(1, math.ceil(math.log(self.workers, FAN_OUT)))
        down = levels * min(self.workers, FAN_OUT) * self.bytes_down()
        return (down + 1.5 * self.bytes_up()) / NETWORK


@dataclass(frozen=True)
class Costs:
    """Seconds for one of each term."""

    worker: np.ndarray
    driver: np.ndarray

    def seconds(self, shape: Shape) -> float:
        return float(shape.worker_terms() @ self.worker + shape.driver_terms() @ self.driver)


def timed_steps(rows: np.ndarray, k: int, workers: int = 0) -> tuple[Shape, float, float]:
    """Processor seconds of a step after the first, on the driver and on the busiest worker.

    Other load hardly moves processor time.
    """
    source, clocks, lists, swept = open_rows(rows), [], [], []

    def observe(*_: object) -> None:
        ask = (lambda *_: time.process_time(), open_rows(rows[:1]), (0, 1), 0)
        theirs = job.pool.call("apply", dict.fromkeys(range(workers), ask))
        clocks.append([time.process_time() - sum(swept), sum(swept), *theirs])

    with open_job(Resources(workers or None, threads=1), observe=observe) as job:
        reduce = job.pool.reduce

        def watched(key: int, task: Any, shards: int) -> Any:
            began, sums = time.process_time(), reduce(key, task, shards)
            if isinstance(task, Sweep):
                near = task.now.candidates.neighbours
                lists.append((near.shape[1] or k, hash(pickle.dumps(near))))
                swept.append(0 if workers else time.process_time() - began)
            return sums

        job.pool.reduce = watched
        quantiser = KMeansQuantiser(k=k, steps=6, max_iter=0, preset="fast", init="random")
        train(job, source, quantiser)
    steps = len(clocks) - 1
    driver, *others = np.subtract(clocks[-1], clocks[0]) / steps
    width = np.mean([width for width, _ in lists[1:]])
    renewals = (len({key for _, key in lists[1:]}) - 1) / steps
    return Shape(*rows.shape, k, workers or 1, 1, width, renewals), driver, max(others)


def widened(sift: np.ndarray, n: int, d: int) -> np.ndarray:
    """SIFT rows, turned into `d` dimensions."""
    rows = sift[:: len(sift) // n][:n]
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(d, 128)))[0].T.astype(np.float32)
    return rows if d == 128 else rows @ turn


def fit(sift: np.ndarray) -> Costs:
    timed_steps(sift[:20_000], 256)  # compiles the kernels
    runs = [timed_steps(widened(sift, n, d), k) for n, d, k in FITTED]
    ones = np.ones(len(runs))
    worker = nnls(np.array([shape.worker_terms() / took for shape, _, took in runs]), ones)[0]
    driver = nnls(np.array([shape.driver_terms() / took for shape, took, _ in runs]), ones)[0]
    return Costs(worker, driver)


def size(count: float) -> str:
    return f"{count / 1e9:.3g} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"


def named(shape: Shape) -> list[object]:
    return [f"{shape.n:,} × {shape.d:,}", f"{shape.k:,}", f"{shape.workers} × {shape.threads}"]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--cloud", type=Path, help="the runs.json of benchmarks.cloud")
    args = parser.parse_args()
    sift = read(args.sift1m / "sift_base.fvecs")
    costs, checks = fit(sift), []
    print("nanoseconds a term:", *(np.round(1e9 * c, 4) for c in (costs.worker, costs.driver)))
    with private_ray(2):
        for n, d, k, workers in CHECKED:
            shape, driver, worker = timed_steps(widened(sift, n, d), k, workers)
            checks.append([*named(shape), f"{costs.seconds(shape):.3g}", f"{driver + worker:.3g}"])
    for name, run in json.loads(args.cloud.read_text()).items() if args.cloud else ():
        if run["steps"] and name.endswith("MinIO"):
            shape = Shape(int(name.split()[1].replace(",", "")) * 10**6, 128, 1024, workers=2)
            took = run["timings"]["steps"] / run["steps"]
            checks.append([*named(shape), f"{costs.seconds(shape):.3g}", f"{took:.3g}"])
    first = ["rows", "k", "workers × threads"]
    print_table([*first, "model, s", "measured, s"], checks)
    print_table(
        [*first, "memory, held", "streamed", "a step computes, s", "and sends, s"],
        (
            [
                *named(shape),
                *(
                    size(job_memory(n, d, item, k=k, workers=workers, threads=threads))
                    for item in (4, 0)
                ),
                f"{costs.seconds(shape):.3g}",
                f"{shape.network_seconds():.2g}",
            ]
            for n, d, k, workers, threads in ESTIMATED
            for shape in [Shape(n, d, k, workers, threads)]
        ),
    )


if __name__ == "__main__":
    main()
