"""A worker as a Ray actor. Calls run on one thread while another answers for its health."""

import functools
import operator
import os
import time
from typing import Any

from re_dist.core.threads import cores
from re_dist.engine.cluster import restore_home
from re_dist.engine.sizing import machine_memory
from re_dist.engine.worker import Worker


class Actor:
    def __init__(self, threads: int, memory: int | None, share: float) -> None:
        """With no `memory` given, it takes `share` of half its machine's."""
        restore_home()
        self._threads = threads
        self._worker = Worker(memory or int(machine_memory() * share / 2))

    def call(self, method: str, *arguments: Any) -> Any:
        with cores(self._threads):
            return getattr(self._worker, method)(*arguments)

    def add(self, *parts: Any) -> Any:
        return functools.reduce(operator.add, parts)

    def pulse(self) -> tuple[int, float, int]:
        """Chunks finished, processor seconds used, and the process id."""
        return self._worker.beats, time.process_time(), os.getpid()
