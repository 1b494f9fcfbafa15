"""A worker's own disk, for rows that are slow to fetch and do not fit in its memory."""

import shutil
import tempfile
import threading
import weakref
from pathlib import Path

import numpy as np
import psutil

from re_dist.common.heartbeat import beat
from re_dist.common.threads import spans
from re_dist.core.sharded import Chunk

FREE_SHARE = 0.5
"""Of the free disk, that a machine's workers take if not told. The rest is for outputs and Ray."""
_BEAT_BYTES = 64 << 20


class Disk:
    """A `budget` of bytes in the temporary folder. If that is None, a `share` of the usual one."""

    def __init__(self, budget: int | None, share: float = 1.0) -> None:
        self._budget, self._share = budget, share
        self._files: weakref.WeakSet[Spill] = weakref.WeakSet()

    def has_room(self, size: int) -> bool:
        if self._budget is None:
            self._budget = int(self._share * FREE_SHARE * _free_bytes())
        return sum(file.size for file in self._files) + size <= self._budget

    def open(self) -> "Spill":
        self._files.add(file := Spill())
        return file

    def give_up(self) -> None:
        self._budget = 0


class Spill:
    """Chunks in a file that has no name, and so goes with this object or with its process."""

    def __init__(self) -> None:
        self.size = 0
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._lock = threading.Lock()
        self._kept: dict[int, tuple[int, int, np.ndarray, bool]] = {}
        weakref.finalize(self, self._file.close)

    def __contains__(self, start: int) -> bool:
        return start in self._kept

    def write(self, chunk: Chunk) -> None:
        """Raises OSError if the disk is full, and then holds what it held before."""
        with self._lock:
            try:
                self._file.seek(self.size)
                for array in (chunk.rows, chunk.weights):
                    left = _bytes(np.ascontiguousarray(array)) if array is not None else b""
                    while left:
                        left = left[self._file.write(left[:_BEAT_BYTES]) :]
                        beat()
            except OSError:
                self._file.truncate(self.size)
                raise
            like, weighed = chunk.rows[:0].copy(), chunk.weights is not None
            self._kept[chunk.start] = self.size, chunk.n, like, weighed
            self.size = self._file.tell()

    def read(self, first: int, start: int, stop: int) -> Chunk:
        """Rows `start` to `stop` of the chunk that begins at row `first`."""
        at, n, like, weighed = self._kept[first]
        rows = np.empty((stop - start, like.shape[1]), like.dtype)
        self._fill(rows, at + (start - first) * rows.strides[0])
        if not weighed:
            return Chunk(start, rows)
        weights = np.empty(stop - start)
        self._fill(weights, at + n * rows.strides[0] + (start - first) * weights.itemsize)
        return Chunk(start, rows, weights)

    def _fill(self, array: np.ndarray, at: int) -> None:
        target = _bytes(array)
        with self._lock:
            self._file.seek(at)
            for span in spans(len(target), _BEAT_BYTES):
                if self._file.readinto(target[span]) != span.stop - span.start:
                    raise OSError("the worker's copy of its rows on disk is cut short")
                beat()


def _bytes(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _free_bytes() -> int:
    """0 if there is no temporary folder, or if it lies in memory."""
    try:
        folder = Path(tempfile.gettempdir()).resolve()
    except OSError:
        return 0
    mounts = [m for m in psutil.disk_partitions(all=True) if folder.is_relative_to(m.mountpoint)]
    inner = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return 0 if inner and inner.fstype in ("tmpfs", "ramfs") else shutil.disk_usage(folder).free
