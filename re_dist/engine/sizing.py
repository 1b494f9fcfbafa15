"""How much memory a worker needs, and how many rows it can keep within a budget."""

from dataclasses import dataclass
from typing import Self

from re_dist.core.sharded import BLOCK
from re_dist.errors import Arg, InputError, Words
from re_dist.io.rows import Rows

PROCESS_BYTES = 410 * 10**6
"""Python, LLVM, FAISS, Arrow and Ray, with their buffers for reading.

A small job peaks at about 270 MB beside its rows and threads, and Parquet adds 100 MB.
"""

THREAD_BYTES = 24 * 10**6
"""FAISS's block of distances, and the allocator's arena."""

STATE_BYTES = 20
"""Kept for every row even when it is streamed: four labels, and its place in their order."""


class OutOfMemory(InputError):
    """A process's memory is too small for its share of the job."""

    KIND = "memory"


@dataclass(frozen=True)
class Need:
    """The bytes without which a worker cannot stream `count` rows."""

    count: int
    process: int
    model: int
    state: int
    block: int

    @classmethod
    def of(cls, rows: Rows, count: int, threads: int, reserve: int, state: int) -> Self:
        process = process_memory(rows.d, min(threads, -(-count // BLOCK)))
        block = min(count, BLOCK) * rows.d * rows.dtype.itemsize
        return cls(count, process, reserve, count * state, block)

    @property
    def least(self) -> int:
        return self.process + self.model + self.state + self.block

    def refusal(self, work: str, memory: int, n: int) -> OutOfMemory:
        """For a worker that has only `memory`, in a job on `n` rows."""
        spare = memory - self.least + self.state
        if spare > 0:
            others: list[Words] = [
                f"use {-(-self.state * n // (self.count * spare)):,} workers or more"
            ]
        elif self.model > self.process:
            others = [
                "use fewer workers with more " + Arg("threads") + " or larger nodes",
                "use a smaller model",
            ]
        else:
            others = ["lower " + Arg("threads")]
        streaming = f" even to stream its {self.count:,} rows" if self.count else ""
        return OutOfMemory(
            f"{work} does not fit: a worker has {megabytes(memory)} and needs "
            f"{megabytes(self.least)}{streaming}, with {megabytes(self.model)} for the model",
            "raise " + Arg("worker_memory"),
            *others,
        )


def megabytes(size: int) -> str:
    return f"{size / 1e6:,.0f} MB"


def process_memory(d: int, threads: int) -> int:
    """A worker that holds nothing yet, with each thread's copies of a block of rows."""
    return PROCESS_BYTES + threads * (THREAD_BYTES + BLOCK * d * 24)
