"""A machine's workers take turns to compile, so that all but one find the kernels on disk."""

import os
import threading
import time
from contextlib import suppress
from typing import Any

from numba.core import event
from numba.core.registry import cpu_target

from re_dist.core.heartbeat import beat

LONGEST_WAIT = 60.0  # seconds; longer saves more compiling, and waits longer behind a hung worker


class CompileLock(event.Listener):
    """Holds a lock on this file for as long as Numba holds its own, which covers its cache."""

    def __init__(self) -> None:
        self._guard = threading.RLock()
        self._depth = 0
        self._file = os.open(__file__, os.O_RDONLY)

    def on_start(self, _: Any) -> None:
        import fcntl

        self._guard.acquire()
        self._depth += 1
        if self._depth > 1:
            return
        cpu_target.target_context.refresh()  # slow at first, and needs no turn
        deadline = time.monotonic() + LONGEST_WAIT
        with suppress(OSError):  # a file system without locks
            while time.monotonic() < deadline:
                with suppress(BlockingIOError):
                    return fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                beat()
                time.sleep(0.02)

    def on_end(self, _: Any) -> None:
        import fcntl

        self._depth -= 1
        if self._depth == 0:
            with suppress(OSError):
                fcntl.flock(self._file, fcntl.LOCK_UN)
        self._guard.release()


def take_turns() -> None:
    if os.name == "posix":
        event.register("numba:compiler_lock", CompileLock())
