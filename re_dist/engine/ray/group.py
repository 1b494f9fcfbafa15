"""The workers of a pool: asking for actors, admitting those that start, and dropping the lost."""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import NoReturn

import ray

from re_dist.engine.pool import MAX_ATTEMPTS, WorkerLost
from re_dist.engine.ray.cluster import free_cpus, node_cpus
from re_dist.engine.ray.handle import POLL_SECONDS, WorkerHandle, remote_class
from re_dist.engine.resources import Resources
from re_dist.errors import Arg, JobError

LEAST_START_SECONDS = 20.0
"""An actor that has a place may take this long to start, however short the timeout."""
NOTICE_SECONDS = 15.0  # of waiting before the user is told; less would remark on ordinary starts
WORTHWHILE_GROWTH = 1 / 8
"""New workers make all read their rows again, so they are admitted only so many at a time."""
NODE_SHARE = 0.9
"""The most of a node's memory that --worker-memory can give its workers. Ray needs the rest."""


class WorkerGroup:
    """`epoch` grows whenever the workers change, and `lost` counts those that were dropped."""

    def __init__(self, resources: Resources, say: Callable[[str], None]) -> None:
        self.workers: list[WorkerHandle] = []
        self.epoch = self.lost = 0
        self.timeout = resources.timeout
        free = free_cpus(ray)
        self.wanted, self.threads = layout(resources, free)
        free_places = sum(cpus // self.threads for cpus in free)
        self._least = resources.min_workers or self.wanted
        self.wanted = max(self.wanted, self._least)
        self._limits = resources.memory_bytes, resources.disk_bytes
        self._budgets: dict[WorkerHandle, int] = {}
        # With a least number and no other, it takes all the CPUs that the cluster gains.
        open_ended = resources.min_workers and not resources.workers
        self._places_left = max(0, self._places() - free_places) if open_ended else None
        self._say = say
        self._remote = remote_class()
        self._starting: list[WorkerHandle] = []
        self._ready: list[WorkerHandle] = []
        self._failed_starts: list[str] = []
        self._start_timeout = max(self.timeout, LEAST_START_SECONDS)

    @property
    def size(self) -> int:
        return len(self.workers)

    @property
    def memory(self) -> int:
        return min(self._budgets[worker] for worker in self.workers)

    def start(self) -> None:
        if not self._wait_for(self._least):
            raise JobError(
                f"the cluster has {sum(node_cpus(ray))} CPUs, and started {self.size} of "
                f"{self._least} workers of {self.threads} CPU each within {self.timeout:g} s",
                "ask for fewer",
                "start sooner with " + Arg("min_workers"),
                "add nodes",
                "raise " + Arg("worker_timeout"),
            )

    def close(self) -> None:
        for worker in (*self.workers, *self._ready, *self._starting):
            worker.kill()

    def grow(self) -> bool:
        self._poll(0)
        return len(self._ready) >= WORTHWHILE_GROWTH * self.size and self._admit()

    def replenish(self) -> bool:
        if self.size >= self.wanted:
            return False
        if not self._wait_for(self.size + 1):
            raise JobError(
                f"the {self.size} of {self.wanted} workers that are there have too little memory "
                f"for the job, and no other came within {self.timeout:g} s",
                "add nodes and resume",
            )
        return True

    def recover(self, lost: Mapping[WorkerHandle, str], cause: str) -> NoReturn:
        """Drop these workers and any that died with them, ask for others, and raise."""
        for worker in self.workers:
            worker.ping()
        others = [worker for worker in self.workers if worker not in lost]
        if others:
            ray.wait([worker.heartbeat for worker in others], num_returns=len(others), timeout=1)
        gone = [w for w in self.workers if w in lost or w.failure(math.inf, working=False)]
        for worker in gone:
            worker.kill()
            self.workers.remove(worker)
        self.epoch += 1
        self.lost += len(gone)
        what = {0: "a result", 1: "a worker"}.get(len(gone), f"{len(gone)} workers")
        self._say(f"lost {what} ({cause}); {self.size} of {self.wanted} left")
        if not self._wait_for(1):
            raise JobError(f"every worker was lost ({cause}), and none came in {self.timeout:g} s")
        living = {node["NodeID"] for node in ray.nodes() if node["Alive"]}
        raise WorkerLost(cause, with_node=any(worker.node not in living for worker in gone))

    def _wait_for(self, least: int) -> bool:
        """Wait for `least` workers, for as long as new ones keep coming."""
        began = since = time.monotonic()
        told = False
        self._poll(0)
        self._admit()
        while self.size < least:
            if len(self._failed_starts) >= MAX_ATTEMPTS * self.wanted:
                raise JobError(f"workers fail to start again and again: {self._failed_starts[-1]}")
            room = self._places() > self.size
            if time.monotonic() - since > (2 * self._start_timeout if room else self.timeout):
                return False
            if not told and time.monotonic() - began > NOTICE_SECONDS:
                told = True
                self._say(f"waiting for workers: {self.size} of {self.wanted} have started")
            self._poll(POLL_SECONDS)
            if self._admit():
                since = time.monotonic()
        return True

    def _admit(self) -> bool:
        ready, self._ready = self._ready, []
        self.workers += ready
        self.epoch += bool(ready)
        if ready:
            self._budget()
        return bool(ready)

    def _budget(self) -> None:
        """Together, a node's workers may not count on more memory than it has."""
        sharing = Counter(worker.node for worker in self.workers)
        self._budgets = {}
        for worker in self.workers:
            most = int(NODE_SHARE * worker.last.node_memory / sharing[worker.node])
            self._budgets[worker] = min(worker.last.memory, most)
            worker.call("limit", self._budgets[worker])

    def _places(self) -> int:
        return sum(cpus // self.threads for cpus in node_cpus(ray))

    def _poll(self, seconds: float) -> None:
        """Keep the full number of actors asked for, and note those that have started."""
        if self._places_left is not None:
            self.wanted = max(self.wanted, self._places() - self._places_left)
        while self.size + len(self._ready) + len(self._starting) < self.wanted:
            self._starting.append(WorkerHandle(self._remote, self.threads, *self._limits))
        heartbeats = [worker.heartbeat for worker in self._starting]
        if not heartbeats:
            return
        ray.wait(heartbeats, timeout=seconds)
        answered = set(ray.wait(heartbeats, num_returns=len(heartbeats), timeout=0)[0])
        for worker in list(self._starting):
            if worker.heartbeat in answered:
                if cause := worker.failure(math.inf, working=False):
                    self._failed_starts.append(cause)
                    worker.kill()
                else:
                    self._failed_starts.clear()
                    self._ready.append(worker)
            elif time.monotonic() - worker.asked_at > self._start_timeout:
                worker.kill()  # it may have hung while it started; it is asked for again
            else:
                continue
            self._starting.remove(worker)


def layout(resources: Resources, nodes: list[int]) -> tuple[int, int]:
    """Workers and threads. What was not asked for is chosen to fill the nodes' CPUs."""

    def places(threads: int) -> int:
        return sum(cpus // threads for cpus in nodes)

    threads = resources.threads
    if threads is None and resources.workers is None:
        threads = min(nodes, default=1)
    elif threads is None:
        counts = range(max(nodes, default=1), 1, -1)
        threads = next((count for count in counts if places(count) >= (resources.workers or 1)), 1)
    return int(resources.workers or max(1, places(threads))), int(threads)
