"""The driver's view of one actor: its calls, and whether it is still working."""

import time
from typing import Any, NamedTuple

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from re_dist import __version__
from re_dist.engine.ray.actor import Actor, Heartbeat
from re_dist.engine.ray.cluster import cause_of
from re_dist.engine.ray.reaper import kill_by_id
from re_dist.errors import JobError

POLL_SECONDS = 0.5  # shorter notices a lost worker sooner, and sends more heartbeats
BUSY_SHARE = 0.05
"""A worker that uses less of a core than this, and reads and writes nothing, is not working."""


class Call(NamedTuple):
    """References to a call's error or None, and to its result."""

    worker: "WorkerHandle"
    outcome: Any
    value: Any


class WorkerHandle:
    def __init__(self, remote: Any, threads: int, memory: int | None, disk: int | None) -> None:
        self.asked_at = self.alive_at = time.monotonic()
        self.last = Heartbeat(0, 0.0, "", __version__)
        self._actor = remote.options(num_cpus=threads).remote(threads, memory, disk)
        self._frozen = False
        self.ping()

    @property
    def node(self) -> str:
        return self.last.node

    def call(self, method: str, *arguments: Any) -> Call:
        return Call(self, *self._actor.call.options(num_returns=2).remote(method, *arguments))

    def pieces(self, key: int, task: Any, count: int) -> list[Call]:
        outcome, *values = self._actor.pieces.options(num_returns=count + 1).remote(key, task)
        return [Call(self, outcome, value) for value in values]

    def relay(self, value: Any) -> Call:
        return Call(self, *self._actor.relay.options(num_returns=2).remote(value))

    def release(self, key: int) -> None:
        self._actor.release.remote(key)

    def ping(self) -> None:
        self.heartbeat = self._actor.heartbeat.remote()

    def kill(self) -> None:
        """Older Rays only ask an actor to exit, so a frozen one is ended by a task on its node."""
        ray.kill(self._actor)
        if self._frozen and self.last.process:
            there = NodeAffinitySchedulingStrategy(self.node, soft=False)
            task = ray.remote(kill_by_id).options(num_cpus=0, scheduling_strategy=there)
            task.remote(*self.last.process)

    def failure(self, timeout: float, *, working: bool) -> str | None:
        """Why it is lost, if it is. One that is not `working` need only answer."""
        now = time.monotonic()
        if answered := ray.wait([self.heartbeat], timeout=0)[0]:
            try:
                heartbeat = ray.get(self.heartbeat)
            except ray.exceptions.RayError as error:
                return cause_of(error)
            if heartbeat.version != __version__:
                raise JobError(
                    f"a worker has re-dist {heartbeat.version}, and the driver has {__version__}",
                    "install one version on every node",
                    kind="installation",
                )
            waited = max(now - self.alive_at, POLL_SECONDS)
            busy = heartbeat.seconds - self.last.seconds > BUSY_SHARE * waited
            if not working or heartbeat.beats > self.last.beats or busy:
                self.alive_at, self.last = now, heartbeat
            self.ping()
        if now - self.alive_at <= timeout:
            return None
        self._frozen = not answered
        return f"no sign of work for {timeout:g} s"


def remote_class() -> Any:
    """Made for each pool, since Ray ties it to the cluster that it is first used on."""
    return ray.remote(concurrency_groups={"health": 1})(Actor)  # type: ignore[call-overload]
