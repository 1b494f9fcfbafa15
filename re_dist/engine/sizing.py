"""How much memory a worker needs, and how many rows it can keep within a budget."""

from re_dist.core.sharded import BLOCK

PROCESS_BYTES = 410 * 10**6
"""Python, Numba, FAISS, Arrow and Ray, with their buffers for reading.

A small job peaks at about 270 MB beside its rows and threads, and Parquet adds 100 MB.
"""

THREAD_BYTES = 24 * 10**6
"""FAISS's block of distances, and the allocator's arena."""

STATE_BYTES = 20
"""Kept for every row even when it is streamed: four labels, and its place in their order."""


def process_memory(d: int, threads: int) -> int:
    """A worker that holds nothing yet, with each thread's copies of a block of rows."""
    return PROCESS_BYTES + threads * (THREAD_BYTES + BLOCK * d * 24)


def model_memory(k: int, d: int, threads: int = 1) -> int:
    """A step's tables, candidate lists and sums, with their copies on the way in and out."""
    return k * (d * (56 + 16 * threads) + 2048)


def job_memory(
    n: int, d: int, itemsize: int, *, k: int = 1024, workers: int = 1, threads: int = 1
) -> int:
    """Bytes that each worker needs to hold all its rows."""
    rows = -(-n // workers)
    fixed = process_memory(d, threads) + model_memory(k, d, threads)
    return fixed + rows * (d * itemsize + STATE_BYTES)
