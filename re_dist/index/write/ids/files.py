"""Ids in files among a job's checkpoints, which workers write and read."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from re_dist.common.threads import spans
from re_dist.engine.archives import Damaged, read_arrays, write_arrays
from re_dist.engine.job import Job
from re_dist.engine.parts import encode_parts
from re_dist.errors import InputError
from re_dist.index.folder import ids
from re_dist.index.model.factory import Factory
from re_dist.io.rows import Rows
from re_dist.io.storage import Location

FORMAT_VERSION = 1
BATCHES = 8  # in a file; more take fewer requests, and more memory
ID_BYTES = 64
"""The memory that is set aside for an id at work, with its copies."""


@dataclass(frozen=True)
class IdFiles:
    """`count` files, each with some batches of ids. Iterating gives the batches in order."""

    folder: Location
    count: int

    def __iter__(self) -> Iterator[pa.Array]:
        for number in range(self.count):
            data = read_arrays(self._file(number))["batches"]
            yield from (batch["id"] for batch in pa.ipc.open_stream(pa.py_buffer(data)))

    def find(self, number: int) -> bool | None:
        try:
            return read_arrays(self._file(number))["format_version"] == FORMAT_VERSION or None
        except Damaged:
            return None

    def keep(self, number: int, part: Sequence[pa.Array]) -> bool:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, pa.schema({"id": part[0].type})) as writer:
            for batch in part:
                writer.write_batch(pa.record_batch({"id": batch}))
        data = np.frombuffer(sink.getvalue(), np.uint8)
        write_arrays(self._file(number), {"batches": data, "format_version": FORMAT_VERSION})
        return True

    def _file(self, number: int) -> Location:
        return self.folder / f"{number:06d}.npz"


def save_ids(folder: Location, batches: Iterable[np.ndarray]) -> IdFiles:
    count, arrays = 0, map(pa.array, batches)
    while part := list(itertools.islice(arrays, BATCHES)):
        IdFiles(folder, count).keep(count, part)
        count += 1
    return IdFiles(folder, count)


def collect_ids(
    job: Job, name: str, rows: Rows, read: Callable[[Rows, int, int], pa.Array]
) -> IdFiles:
    """Have the workers save the id of each row, as `read` gives it."""
    assert job.checkpoints is not None
    ranges = spans(rows.n, BATCHES * ids.BATCH)
    files = IdFiles(job.checkpoints.location / "ids" / name, len(ranges))
    encode, reserve = partial(_batches, read, ids.BATCH), ID_BYTES * ranges[0].stop
    for _ in encode_parts(job, rows, ranges, encode, files, reserve, stage="ids", done="numbered"):
        pass
    return files


def given_ids(rows: Rows, start: int, stop: int, factory: Factory | None = None) -> pa.Array:
    """The ids of a range, refusing those that FAISS, or its index of that kind, cannot return."""
    found = rows.ids(start, stop)
    if pa.types.is_integer(found.type) and (at := pc.index(found, -1).as_py()) >= 0:
        raise InputError(
            "has the id -1, which FAISS returns for no result",
            "give it another",
            at=rows.locate(start + at),
        )
    if pa.types.is_integer(found.type) and factory and not factory.takes_negative_ids:
        for at in np.flatnonzero(found.to_numpy() < 0)[:1].tolist():
            raise InputError(
                f"has the id {found[at]}, and FAISS finds no row with a negative id in {factory}",
                "give other ids",
                "choose RaBitQ without fast scan",
                at=rows.locate(start + at),
            )
    return found.take(np.arange(len(found)))  # a slice would pickle with its whole buffer


def string_ids(rows: Rows, start: int, stop: int) -> pa.Array:
    """The ids of a range, for an index of strings. A file with only digits reads as integers."""
    found = rows.ids(start, stop).cast(pa.string())
    return found.take(np.arange(len(found)))


def _batches(
    read: Callable[[Rows, int, int], pa.Array], size: int, rows: Rows, start: int, stop: int
) -> list[pa.Array]:
    return [read(rows, start + cut.start, start + cut.stop) for cut in spans(stop - start, size)]
