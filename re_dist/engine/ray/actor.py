"""A worker as a Ray actor. Calls run in order on one thread; another answers for its health."""

import time
import traceback
from typing import Any, NamedTuple

import ray

from re_dist import __version__
from re_dist.core.heartbeat import beats
from re_dist.core.threads import cores
from re_dist.engine.machine import limit_cores, usable_memory
from re_dist.engine.ray.cluster import restore_home
from re_dist.engine.worker import Worker
from re_dist.errors import InputError, JobError
from re_dist.io.storage import TransientError


class Heartbeat(NamedTuple):
    """`seconds` is processor time."""

    beats: int
    seconds: float
    node: str
    version: str


class Actor:
    def __init__(self, threads: int, memory: int | None) -> None:
        """With no `memory` given, it takes the share of its node's that it has of the CPUs."""
        from re_dist.engine.ray.compiling import take_turns

        restore_home()
        take_turns()
        self._node = ray.get_runtime_context().get_node_id()
        if memory is None:
            (node,) = (node for node in ray.nodes() if node["NodeID"] == self._node)
            memory = int(usable_memory() * threads / node["Resources"]["CPU"])
        self._threads = threads
        self._worker = Worker(memory, threads)

    def call(self, method: str, *arguments: Any) -> tuple[Exception | None, Any]:
        """What went wrong, and the result. The driver can look at one and not fetch the other."""
        try:
            with cores(self._threads), limit_cores(self._threads):
                return None, getattr(self._worker, method)(*arguments)
        except Exception as error:
            return _for_driver(error), None

    def heartbeat(self) -> Heartbeat:
        return Heartbeat(beats(), time.process_time(), self._node, __version__)


def _for_driver(error: Exception) -> Exception:
    """`TransientError` stands for every failure that another worker may not have."""
    if isinstance(error, InputError | JobError):
        return error
    kind = "out of memory" if isinstance(error, MemoryError) else type(error).__name__
    words = f"{kind}: {' '.join(str(error).split())[:300]}".removesuffix(": ")
    if isinstance(error, MemoryError | OSError | ray.exceptions.RayError):
        return TransientError(words)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return JobError(f"a worker failed: {words} ({place.filename}, line {place.lineno})")
