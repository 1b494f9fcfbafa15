"""A worker as a Ray actor. Calls run in order on one thread; another answers for its health."""

import os
import time
import traceback
from collections.abc import Iterator
from typing import Any, NamedTuple

import psutil
import ray

from re_dist import __version__
from re_dist.common.heartbeat import beats
from re_dist.common.threads import cores
from re_dist.core.sharded import PiecewiseTask
from re_dist.engine.machine import limit_cores, machine_memory, usable_memory
from re_dist.engine.ray.cluster import restore_home
from re_dist.engine.spill import Disk
from re_dist.engine.worker import Worker
from re_dist.errors import InputError, JobError
from re_dist.io.storage import TransientError


class Heartbeat(NamedTuple):
    """`seconds` is processor time. `memory` is the worker's budget, out of `node_memory`.

    `process` is its id and the time when it began, which tells it from a later one of that id.
    """

    beats: int
    seconds: float
    node: str
    version: str
    memory: int = 0
    node_memory: int = 0
    process: tuple[int, float] | None = None


class Kept(NamedTuple):
    """An argument that a worker holds on to, with what it caches, until `key` is released."""

    key: int
    value: Any


class Actor:
    def __init__(self, threads: int, memory: int | None, disk: int | None) -> None:
        """What it is not given of memory and disk, it takes by its share of its node's CPUs."""
        restore_home()
        self._node = ray.get_runtime_context().get_node_id()
        (node,) = (node for node in ray.nodes() if node["NodeID"] == self._node)
        share = threads / node["Resources"]["CPU"]
        self._threads = threads
        self._memory = memory or int(usable_memory() * share), machine_memory()
        self._worker = Worker(self._memory[0], threads, Disk(disk, share))
        self._kept: dict[int, Any] = {}
        self._process = os.getpid(), psutil.Process().create_time()

    def call(self, method: str, *arguments: Any) -> tuple[Exception | None, Any]:
        """What went wrong, and the result. The driver can look at one and not fetch the other."""
        given = [self._kept.setdefault(*it) if isinstance(it, Kept) else it for it in arguments]
        try:
            with cores(self._threads), limit_cores(self._threads):
                return None, getattr(self._worker, method)(*given)
        except Exception as error:
            return _for_driver(error), None

    def pieces(self, key: int, task: PiecewiseTask) -> Iterator[Any]:
        """As `call`, with a result for each piece. Ray stores each before the next is made."""
        error, pieces = self.call("pieces", key, task)
        yield error
        yield from pieces or [None] * task.pieces

    def relay(self, value: Any) -> tuple[None, Any]:
        """Makes a copy on this node, for other nodes to fetch."""
        return None, value

    def release(self, key: int) -> None:
        self._kept.pop(key, None)

    @ray.method(concurrency_group="health")  # Ray Client takes no such option with a call
    def heartbeat(self) -> Heartbeat:
        return Heartbeat(
            beats(), time.process_time(), self._node, __version__, *self._memory, self._process
        )


def _for_driver(error: Exception) -> Exception:
    """`TransientError` stands for every failure that another worker may not have."""
    if isinstance(error, InputError | JobError):
        return error
    kind = "out of memory" if isinstance(error, MemoryError) else type(error).__name__
    words = f"{kind}: {' '.join(str(error).split())[:300]}".removesuffix(": ")
    if isinstance(error, MemoryError | OSError | ray.exceptions.RayError):
        return TransientError(words, kind="cluster")
    place = traceback.extract_tb(error.__traceback__)[-1]
    return JobError(
        f"a worker failed: {words} ({place.filename}, line {place.lineno})", kind="internal"
    )
