"""How much memory a worker needs, and how many rows it can keep within a budget."""

from pathlib import Path

import psutil

PROCESS_BYTES = 450 * 10**6
"""Python, Numba, FAISS, Arrow and Ray, with their buffers for reading."""

STATE_BYTES = 20
"""Kept for every row even when it is streamed: four labels, and its place in their order."""


def model_memory(k: int, d: int, threads: int = 1) -> int:
    """A step's tables, candidate lists and sums, with their copies on the way in and out."""
    return k * (d * (56 + 16 * threads) + 2048)


def job_memory(
    n: int, d: int, itemsize: int, *, k: int = 1024, workers: int = 1, threads: int = 1
) -> int:
    """Bytes that each worker needs to hold all its rows."""
    rows = -(-n // workers)
    return PROCESS_BYTES + model_memory(k, d, threads) + rows * (d * itemsize + STATE_BYTES)


def machine_memory() -> int:
    """The memory of this machine, or of the container if that is less."""
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):  # no cgroup, or no limit ("max")
            continue
    return min(limits)
