"""One job at a time in a folder, in a way that a killed job cannot keep others out."""

import os
import threading
import time
import uuid
from contextlib import suppress

from re_dist.errors import InputError, JobError
from re_dist.io.storage import Inaccessible, Location
from re_dist.io.storage.protocol import ABSENT

BEAT_SECONDS = 2.0  # shorter shows a rival sooner that the folder is busy, in more requests
LEASE_SECONDS = 30.0  # longer outlasts an outage, and delays the job after a killed one


class Busy(InputError):
    """Another job holds the folder."""

    KIND = "busy"


_HELD = "another job is writing here", "wait", "choose another folder"


class DiskLock:
    """A lock that the kernel drops when its process ends."""

    def __init__(self, folder: Location) -> None:
        from filelock import FileLock, Timeout

        self._file = folder / "lock"
        self._lock = FileLock(self._file.path, thread_local=False)

        def acquire() -> None:
            os.makedirs(folder.path, exist_ok=True)
            try:
                self._lock.acquire(timeout=0)
            except Timeout:
                raise Busy(*_HELD) from None

        folder.parent.attempt(acquire)

    def held(self) -> bool:
        return True

    def release(self) -> None:
        with suppress(OSError):
            os.unlink(self._file.path)
        self._lock.release()


class Lease:
    """A small object that its holder keeps rewriting. One that stays unchanged has lapsed.

    Each job writes its own and then looks for others, so of two that start together at least
    one sees the other. No clocks are compared between machines. A lease only spares rivals from
    working in vain: the manifest's conditional write decides whose result counts.
    """

    def __init__(self, folder: Location) -> None:
        self._folder = folder / "leases"
        self._file = self._folder / uuid.uuid4().hex
        self._ended = threading.Event()
        for other in self._folder.list():
            _wait_out(other)
        self._renew(ABSENT)  # a store that refuses conditions does so now, and not at the end
        if self._folder.list() != (self._file,):
            self._file.delete()
            raise Busy(*_HELD)
        self._heart = threading.Thread(target=self._beat, name="re-dist lease", daemon=True)
        self._heart.start()

    def held(self) -> bool:
        """False once this job has been silent for so long that another took over."""
        return self._file.entry() is not None

    def release(self) -> None:
        self._ended.set()
        self._heart.join()
        self._file.delete()

    def _renew(self, stamp: str) -> None:
        self._file.swap(uuid.uuid4().hex.encode(), stamp)

    def _beat(self) -> None:
        while not self._ended.wait(BEAT_SECONDS):
            with suppress(JobError, InputError):  # an outage: try again at the next beat
                if (stamp := self._file.stamp()) == ABSENT:
                    return
                self._renew(stamp)


def _wait_out(lease: Location) -> None:
    """Return once `lease` is gone or has lapsed; raise if its holder is alive."""
    with suppress(Inaccessible):
        seen = lease.read_bytes()
        deadline = time.monotonic() + LEASE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(BEAT_SECONDS / 4)
            if lease.read_bytes() != seen:
                raise Busy(*_HELD)
        lease.delete()
