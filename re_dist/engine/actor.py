"""A worker as a Ray actor. Calls run in order on one thread; another answers for its health."""

import time
from typing import Any, NamedTuple

from re_dist import __version__
from re_dist.core.threads import cores
from re_dist.engine.cluster import restore_home
from re_dist.engine.heartbeat import beats
from re_dist.engine.resources import limit_cores
from re_dist.engine.sizing import usable_memory
from re_dist.engine.worker import Worker


class Pulse(NamedTuple):
    """`seconds` is processor time."""

    beats: int
    seconds: float
    node: str
    version: str


class Actor:
    def __init__(self, threads: int, memory: int | None) -> None:
        """With no `memory` given, it takes the share of its node's that it has of the CPUs."""
        import ray

        from re_dist.engine.compiling import take_turns

        restore_home()
        take_turns()
        self._node = ray.get_runtime_context().get_node_id()
        if memory is None:
            (node,) = (node for node in ray.nodes() if node["NodeID"] == self._node)
            memory = int(usable_memory() * threads / node["Resources"]["CPU"])
        self._threads = threads
        self._worker = Worker(memory, threads)

    def call(self, method: str, *arguments: Any) -> tuple[None, Any]:
        """The first of the two results tells of success without the second being fetched."""
        with cores(self._threads), limit_cores(self._threads):
            return None, getattr(self._worker, method)(*arguments)

    def pulse(self) -> Pulse:
        return Pulse(beats(), time.process_time(), self._node, __version__)
