"""The pool of Ray actors. It notices lost and hung workers, and regroups without them."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from re_dist.engine.actor import Actor
from re_dist.engine.cluster import connect
from re_dist.engine.pool import Calls, WorkerLost
from re_dist.engine.resources import Resources
from re_dist.errors import InputError, JobError

FAN_IN = 8
POLL_SECONDS = 0.5
BUSY_SHARE = 0.05
"""A worker that uses less of a core than this, and finishes no chunk, is not working."""


@dataclass
class Member:
    actor: Any
    pulse: Any
    alive_at: float = field(default_factory=time.monotonic)
    beats: int = 0
    seconds: float = 0.0


class RayPool:
    def __init__(self, ray: Any, resources: Resources, say: Callable[[str], None]) -> None:
        self.epoch = 0
        self._ray = ray
        self._say = say
        self._timeout = resources.timeout
        nodes = [int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]]
        self._wanted, threads = _layout(resources, [cpus for cpus in nodes if cpus])
        self._request = f"{self._wanted} workers of {threads} CPU each"
        remote = ray.remote(Actor).options(num_cpus=threads, max_concurrency=2)
        share = threads / max(threads, *nodes)
        self._create = lambda: remote.remote(threads, resources.memory_bytes, share)
        self._members: list[Member] = []
        self._starting: list[Member] = []

    @property
    def size(self) -> int:
        return len(self._members)

    def start(self) -> None:
        self._recruit(self._wanted, self._timeout)
        if self.size < self._wanted:
            total = self._ray.cluster_resources().get("CPU", 0)
            raise JobError(
                f"the cluster, with {total:g} CPUs, started {self.size} of {self._request} in "
                f"{self._timeout:g} s; ask for fewer, add nodes, or raise --worker-timeout"
            )

    def close(self) -> None:
        for member in (*self._members, *self._starting):
            self._ray.kill(member.actor)

    def call(self, method: str, calls: Calls) -> list[Any]:
        return self._finish(
            {
                self._members[place].actor.call.remote(method, *arguments): place
                for place, arguments in calls.items()
            }
        )

    def reduce(self, key: int, task: Any, workers: int) -> Any:
        shared = self._ray.put(task)
        parts = {self._members[i].actor.call.remote("run", key, shared): i for i in range(workers)}
        while len(parts) > FAN_IN:
            self._await(parts, fetch=False)
            refs = list(parts)
            groups = [refs[at : at + FAN_IN] for at in range(0, len(refs), FAN_IN)]
            parts = {
                self._members[parts[group[0]]].actor.add.remote(*group): parts[group[0]]
                for group in groups
            }
        first, *rest = self._finish(parts)
        return sum(rest, first)

    def forget(self, key: int) -> None:
        for member in self._members:
            member.actor.call.remote("drop", key)

    def grow(self) -> bool:
        before = self.size
        self._admit(0)
        self.epoch += self.size > before
        return self.size > before

    def _finish(self, pending: dict[Any, int]) -> list[Any]:
        self._await(pending, fetch=True)
        results, errors = [], self._ray.exceptions
        for ref, place in pending.items():
            try:
                results.append(self._ray.get(ref))
            except errors.RayError as error:
                cause = error.cause if isinstance(error, errors.RayTaskError) else error
                if isinstance(cause, InputError | JobError):
                    raise cause from None
                if isinstance(cause, errors.RayError):
                    self._regroup([place], _first_line(cause))
                raise JobError(f"a worker failed: {type(cause).__name__}: {cause}") from error
        return results

    def _await(self, pending: dict[Any, int], fetch: bool) -> None:
        """Wait for calls, for as long as the workers that run them show signs of life."""
        waiting = list(pending)
        for place in pending.values():
            self._members[place].alive_at = time.monotonic()
        while True:
            _, waiting = self._ray.wait(
                waiting, num_returns=len(waiting), timeout=POLL_SECONDS, fetch_local=fetch
            )
            if not waiting:
                return
            silent = [pending[ref] for ref in waiting if self._silent(self._members[pending[ref]])]
            if silent:
                self._regroup(silent, f"no sign of work for {self._timeout:g} s")

    def _silent(self, member: Member) -> bool:
        now = time.monotonic()
        if self._ray.wait([member.pulse], timeout=0)[0]:
            try:
                beats, seconds, _ = self._ray.get(member.pulse)
            except self._ray.exceptions.RayError:
                return now - member.alive_at > self._timeout  # its call is about to fail too
            busy = seconds - member.seconds > BUSY_SHARE * max(now - member.alive_at, POLL_SECONDS)
            if beats > member.beats or busy:
                member.alive_at, member.beats, member.seconds = now, beats, seconds
            member.pulse = member.actor.pulse.remote()
        return now - member.alive_at > self._timeout

    def _regroup(self, lost: list[int], cause: str) -> None:
        """Drop workers, ask for others, and raise `WorkerLost`. Survivors share out the rows."""
        for place in sorted(lost, reverse=True):
            self._ray.kill(self._members.pop(place).actor)
        self.epoch += 1
        self._say(f"lost a worker ({cause}); {self.size} left")
        self._recruit(1, self._timeout)
        if not self._members:
            raise JobError(f"every worker was lost ({cause}), and none came in {self._timeout:g} s")
        raise WorkerLost(cause)

    def _recruit(self, least: int, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        self._admit(0)
        while self.size < least and time.monotonic() < deadline:
            self._admit(POLL_SECONDS)

    def _admit(self, seconds: float) -> None:
        """Keep the full number of actors asked for, and take in those that have started."""
        while self.size + len(self._starting) < self._wanted:
            actor = self._create()
            self._starting.append(Member(actor, actor.pulse.remote()))
        pulses = [member.pulse for member in self._starting]
        ready = self._ray.wait(pulses, timeout=seconds)[0] if pulses else []
        for member in [member for member in self._starting if member.pulse in ready]:
            self._starting.remove(member)
            try:
                self._ray.get(member.pulse)
                self._members.append(member)
            except self._ray.exceptions.RayError as error:
                self._say(f"a worker did not start ({_first_line(error)})")


@contextmanager
def open_ray_pool(resources: Resources, say: Callable[[str], None]) -> Iterator[RayPool]:
    with connect(resources) as ray:
        pool = RayPool(ray, resources, say)
        try:
            pool.start()
            yield pool
        finally:
            pool.close()


def _layout(resources: Resources, nodes: list[int]) -> tuple[int, int]:
    """Workers and threads. What was not asked for is chosen to fill the nodes' CPUs."""
    workers = resources.workers
    if resources.threads:
        return workers or max(
            1, sum(cpus // resources.threads for cpus in nodes)
        ), resources.threads
    if workers is None:
        threads = min(nodes, default=1)
        return max(1, sum(cpus // threads for cpus in nodes)), threads
    fitting = (
        t for t in range(max(nodes, default=1), 1, -1) if sum(c // t for c in nodes) >= workers
    )
    return workers, next(fitting, 1)


def _first_line(error: BaseException) -> str:
    return " ".join(str(error).split())[:300]
