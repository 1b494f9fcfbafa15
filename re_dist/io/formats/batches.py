"""A file of Arrow batches in groups, each of which can be decoded only from its start."""

import bisect
import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.errors import InputError
from re_dist.io.formats import cells
from re_dist.io.formats.columns import SAMPLE_ROWS, Choice, choose_columns
from re_dist.io.formats.part import Part, Selection
from re_dist.io.rows import Faults, matrix_shape

_BATCH_VALUES = 1 << 19  # decoded at once; more take fewer calls, and more memory


@dataclass
class _Cursor:
    """`held` is the batches from row `start` to `stop`, and `rest` gives those that follow."""

    rest: Iterator[pa.RecordBatch]
    start: int
    stop: int
    held: list[pa.RecordBatch] = field(default_factory=list)

    def read(self, start: int, stop: int) -> Iterator[pa.RecordBatch]:
        while True:
            while self.held and self.start + len(self.held[0]) <= start:
                self.start += len(self.held.pop(0))
            if self.stop >= stop:
                break
            if (batch := next(self.rest, None)) is None:
                raise EOFError("it holds fewer rows than it claims")
            self.held.append(batch)
            self.stop += len(batch)
        at = self.start
        for batch in self.held:
            if (low := max(start, at)) < (high := min(stop, at + len(batch))):
                yield batch.slice(low - at, high - low)
            at += len(batch)


class BatchedPart(Part):
    """Reads in rising order go on from where the last one ended, so that each costs its own."""

    def _survey(self, schema: pa.Schema, groups: Sequence[int], selection: Selection) -> None:
        """Choose the columns and find the dimension, given the rows in each group."""
        where = self.file.location
        self._starts = np.cumsum([0, *groups], dtype=np.int64)
        self.n, self.d, self.dtype = int(self._starts[-1]), 0, np.dtype(np.uint8)
        if min(groups, default=0) < 0:
            raise ValueError("it claims a negative number of rows")
        if not self.n:
            return
        self.available = tuple(f"{column.name}: {column.type}" for column in schema)

        def first(names: Sequence[str]) -> pa.RecordBatch:
            return next(filter(len, self._batches(0, names, SAMPLE_ROWS)))

        choice = choose_arrow_columns(schema, first, selection, where)
        if choice.doubt:
            raise InputError(choice.doubt)
        self.columns = tuple(schema.names[j] for j in choice.vectors)
        self.notes = choice.notes
        self.dtype = cells.value_type([schema.types[j] for j in choice.vectors])
        self.d = len(self.columns)
        if cells.kind_of(schema.types[choice.vectors[0]]) == "list":
            batches = self._batches(0, self.columns, SAMPLE_ROWS // 8)
            self.d = next(filter(None, (cells.usual_length(b.column(0)) for b in batches)), 0)
        matrix_shape((self.n, self.d or 1), where)
        if choice.ids is not None:
            self.id_column = schema.names[choice.ids]
            self.text_ids = cells.holds_text_ids(schema.types[choice.ids], where)

    @abstractmethod
    def _batches(self, group: int, names: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        """These columns from the start of a group to the end of the file, about `rows` at once."""

    def _scan(self, start: int, stop: int, kept: dict[Any, Any]) -> tuple[np.ndarray, Faults]:
        block, faults, at = np.empty((stop - start, self.d), self.dtype), Faults(), 0
        for batch in self._range(self.columns, start, stop, kept):
            columns = [batch.column(name) for name in self.columns]
            block[at : at + len(batch)], found = cells.as_vectors(columns, self.d)
            faults |= {at + row: cause for row, cause in found.items()}
            at += len(batch)
        return block, faults

    def _ids(self, start: int, stop: int, kept: dict[Any, Any]) -> pa.Array:
        batches = self._range((str(self.id_column),), start, stop, kept)
        return pa.chunked_array([batch.column(0) for batch in batches]).combine_chunks()

    def _range(
        self, names: tuple[str, ...], start: int, stop: int, kept: dict[Any, Any]
    ) -> Iterator[pa.RecordBatch]:
        group = bisect.bisect_right(self._starts, start) - 1
        first = int(self._starts[group])
        cursor = kept.get(names)
        if cursor is None or start < cursor.start or first > cursor.stop:
            rows = max(_BATCH_VALUES // max(self.d, 8), 64 if len(names) == 1 else 1024)
            # Through a copy, or the cursor would keep alive the part whose end closes it.
            batches = copy.copy(self)._batches(group, list(dict.fromkeys(names)), rows)
            cursor = kept[names] = _Cursor(batches, first, first)
        return cursor.read(start, stop)


def choose_arrow_columns(
    schema: pa.Schema,
    first: Callable[[Sequence[str]], pa.RecordBatch],
    selection: Selection,
    where: object,
) -> Choice:
    """`first(names)` gives the first rows of those columns. A pandas index is no dimension."""
    if len(set(schema.names)) < len(schema.names):
        twice = next(name for name in schema.names if schema.names.count(name) > 1)
        raise InputError(f"{where}: has two columns named {twice}; rename one")
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    kinds = [
        "other" if column.name in index and not selection.column else cells.kind_of(column.type)
        for column in schema
    ]
    names = schema.names

    def sample(places: Sequence[int]) -> np.ndarray:
        batch = first([names[j] for j in places])
        columns = [batch.column(names[j])[:SAMPLE_ROWS] for j in places]
        return cells.as_vectors(columns, len(places))[0].astype(np.float64)

    return choose_columns(names, kinds, sample, selection, where)
