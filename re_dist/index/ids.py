"""The ids that a search returns, the map back to string ids, and the check for duplicates."""

import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from re_dist.errors import InputError
from re_dist.io.rows import Rows
from re_dist.io.scratch import scratch_folder

ID_MAP = "ids.parquet"
ROW_NUMBERS, INTEGERS, STRINGS = "row numbers", "integers", "strings"
FORMAT_VERSION = 1
BATCH = 1 << 17
BUCKET_IDS = 1 << 20
MOST_BUCKETS = 512
_SCHEMA = pa.schema(
    {"faiss_id": pa.int64(), "id": pa.string()},
    metadata={"re-dist": f'{{"format_version": {FORMAT_VERSION}}}'},
)


@dataclass(frozen=True)
class Numbering:
    """Ids for the rows that follow `held` rows in an index, out of `seen` with the skipped ones."""

    kind: str
    held: int = 0
    seen: int = 0

    @classmethod
    def of(cls, rows: Rows, id_column: str | None) -> Self:
        if id_column is None:
            return cls(ROW_NUMBERS)
        return cls(INTEGERS if pa.types.is_integer(rows.ids(0, 1).type) else STRINGS)

    @property
    def by_position(self) -> bool:
        """Whether every id so far is its row's position in the index."""
        return self.kind == STRINGS or (self.kind == ROW_NUMBERS and self.held == self.seen)

    def after(self, held: int, seen: int) -> Self:
        return replace(self, held=self.held + held, seen=self.seen + seen)

    def ids(self, rows: Rows, start: int, stop: int) -> np.ndarray:
        if self.kind == STRINGS:
            return np.arange(self.held + start, self.held + stop, dtype=np.int64)
        return rows.ids(start, stop).to_numpy() + (self.seen if self.kind == ROW_NUMBERS else 0)


def write_map(path: Path, batches: Iterable[pa.Array]) -> None:
    """Row i of the file holds the string for which FAISS returns i."""
    at = 0
    with pq.ParquetWriter(path, _SCHEMA, write_page_checksum=True) as writer:
        for batch in batches:
            numbers = np.arange(at, at + len(batch), dtype=np.int64)
            writer.write_table(pa.table([numbers, batch], schema=_SCHEMA))
            at += len(batch)


def read_map(path: Path, count: int) -> Iterator[pa.Array]:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            if file.metadata.num_rows != count or not file.schema_arrow.equals(_SCHEMA):
                raise InputError(f"{path}: is not the map of this index's {count:,} ids")
            for batch in file.iter_batches(BATCH, columns=["id"]):
                yield batch["id"]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path}: is missing or damaged ({error})") from None


def find_duplicates(batches: Iterable[pa.Array], count: int) -> dict[str, Any]:
    """Warn of ids that several rows share. Buckets in temporary files bound the memory."""
    repeated = extra = 0
    examples: list[Any] = []
    for bucket in _buckets(batches, min(-(-count // BUCKET_IDS), MOST_BUCKETS)):
        values, times = pc.value_counts(bucket).flatten()
        shared = values.filter(pc.greater(times, 1))
        repeated, extra = repeated + len(shared), extra + len(bucket) - len(values)
        examples = sorted(examples + shared.sort()[:5].to_pylist())[:5]
    if repeated:
        warnings.warn(
            f"duplicate ids: {repeated:,} occur more than once, such as "
            f"{', '.join(map(repr, examples))}; every row is kept, so a search can repeat an id",
            stacklevel=2,
        )
    return {"ids": repeated, "extra_rows": extra, "examples": examples}


def _buckets(batches: Iterable[pa.Array], count: int) -> Iterator[pa.ChunkedArray]:
    with scratch_folder() as folder:
        writers: dict[int, Any] = {}
        with ExitStack() as files:
            for batch in batches:
                keys = _hashes(batch) % np.uint64(count)
                order = np.argsort(keys)
                found, starts = np.unique(keys[order], return_index=True)
                for key, picks in zip(found.tolist(), np.split(order, starts)[1:], strict=True):
                    table = pa.table({"id": batch.take(picks)})
                    if key not in writers:
                        sink = files.enter_context(pa.OSFile(f"{folder}/{key}", "wb"))
                        writers[key] = files.enter_context(pa.ipc.new_stream(sink, table.schema))
                    writers[key].write_table(table)
        for key in writers:
            with pa.OSFile(f"{folder}/{key}") as file:
                yield pa.ipc.open_stream(file).read_all()["id"]


def _hashes(ids: pa.Array) -> np.ndarray:
    if pa.types.is_integer(ids.type):
        return ids.to_numpy().view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
    return np.fromiter(map(zlib.crc32, ids.cast(pa.binary()).to_pylist()), np.uint64, len(ids))


def read_ids(rows: Rows, start: int, stop: int) -> pa.Array:
    ids = rows.ids(start, stop)
    if pa.types.is_integer(ids.type) and (at := pc.index(ids, -1).as_py()) >= 0:
        raise InputError(
            f"{rows.locate(start + at)}: has the id -1, which FAISS returns for no result; "
            "give it another"
        )
    return ids.take(np.arange(len(ids)))  # a slice would pickle with its whole buffer
