"""The ids that a search returns, and the map back to string ids."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from re_dist.errors import InputError
from re_dist.io.rows import Rows

ID_MAP = "ids.parquet"
ROW_NUMBERS, INTEGERS, STRINGS = "row numbers", "integers", "strings"
FORMAT_VERSION = 1
BATCH = 1 << 17
_SCHEMA = pa.schema(
    {"faiss_id": pa.int64(), "id": pa.string()},
    metadata={"re-dist": f'{{"format_version": {FORMAT_VERSION}}}'},
)


@dataclass(frozen=True)
class Numbering:
    """Ids for the rows that follow `held` rows ever added, out of `seen` with the skipped ones."""

    kind: str
    held: int = 0
    seen: int = 0

    @classmethod
    def of(cls, rows: Rows, *, has_ids: bool) -> Self:
        if not has_ids:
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


def among(values: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    """Which of `values` are in `ascending`."""
    if not len(ascending):
        return np.zeros(len(values), bool)
    return ascending[np.searchsorted(ascending, values) % len(ascending)] == values


@contextmanager
def writing_map(sink: Any) -> Iterator[Callable[[pa.Array], pa.Array]]:
    """Gives a function that appends a batch of strings to the map, and returns that batch.

    Row i of the file holds the string for which FAISS returns i, or null if that has gone.
    """
    at = 0

    def append(batch: pa.Array) -> pa.Array:
        nonlocal at
        numbers = np.arange(at, at := at + len(batch), dtype=np.int64)
        writer.write_table(pa.table([numbers, batch], schema=_SCHEMA))
        return batch

    with pq.ParquetWriter(sink, _SCHEMA, write_page_checksum=True) as writer:
        yield append


def read_map(data: pa.Buffer, count: int, where: object) -> Iterator[pa.Array]:
    try:
        with pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True) as file:
            if file.metadata.num_rows != count or not file.schema_arrow.equals(_SCHEMA):
                raise InputError(
                    f"is not the map of this index's {count:,} ids", at=where, kind="damaged"
                )
            for batch in file.iter_batches(BATCH, columns=["id"]):
                yield batch["id"]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"is damaged ({error})", at=where, kind="damaged") from None
