"""Data frames of pandas and Polars, and Arrow tables, as rows."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.errors import InputError
from re_dist.io.arrays import ArrayRows
from re_dist.io.formats import cells
from re_dist.io.formats.batches import choose_arrow_columns
from re_dist.io.formats.columns import SAMPLE_ROWS
from re_dist.io.formats.part import Selection
from re_dist.io.rows import Faults, matrix_shape, stored_type

_WHERE = "the data frame"


@dataclass(frozen=True)
class Columns:
    """Where the vectors and ids are in Arrow tables of one schema."""

    names: tuple[str, ...]
    d: int
    dtype: np.dtype
    id_name: str | None

    @classmethod
    def choose(cls, table: pa.Table, selection: Selection, where: str) -> Columns:
        def first(names: Sequence[str]) -> pa.RecordBatch:
            columns = [table[name][:SAMPLE_ROWS].combine_chunks() for name in names]
            return pa.record_batch(columns, names=names)

        choice = choose_arrow_columns(table.schema, first, selection, where)
        # Whoever passes a frame has seen its columns, so a doubt does not stop the work.
        for note in filter(None, (*(f"{where}: {note}" for note in choice.notes), choice.doubt)):
            warnings.warn(note, stacklevel=5)
        types, d = [table.schema.types[j] for j in choice.vectors], len(choice.vectors)
        if cells.kind_of(types[0]) == "list":
            lengths = map(cells.usual_length, table.column(choice.vectors[0]).chunks)
            if not (d := next(filter(None, lengths), 0)):
                raise InputError(f"{where}: every vector is null or empty")
        matrix_shape((table.num_rows, d), where)
        return cls(
            tuple(table.schema.names[j] for j in choice.vectors),
            d,
            stored_type(cells.value_type(types), where),
            None if choice.ids is None else table.schema.names[choice.ids],
        )

    def vectors(self, table: pa.Table) -> tuple[np.ndarray, Faults]:
        values, faults = cells.as_vectors([_joined(table[name]) for name in self.names], self.d)
        return np.ascontiguousarray(values, self.dtype), faults

    def ids(self, table: pa.Table, locate: Callable[[int], str], first: int = 0) -> pa.Array:
        ids = _joined(table[self.id_name])
        return cells.as_ids(ids, cells.holds_text_ids(ids.type, locate(first)), locate, first)


def frame_rows(frame: Any, selection: Selection) -> ArrayRows:
    table = _as_table(frame)
    if not table.num_rows:
        raise InputError(f"{_WHERE}: has no rows")
    columns = Columns.choose(table, selection, _WHERE)
    values, faults = columns.vectors(table)
    rows = ArrayRows(values, len(values), faults=faults)
    if columns.id_name is not None:
        rows.given_ids = columns.ids(table, rows.locate)
    return rows


def _joined(column: pa.ChunkedArray) -> pa.Array:
    """`combine_chunks` copies even a single chunk."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _as_table(frame: Any) -> pa.Table:
    try:
        if hasattr(frame, "iloc"):
            named = [name for name in frame.index.names if name is not None]
            keep = bool(named) and not np.isin(named, frame.columns.astype(str)).any()
            return pa.Table.from_pandas(frame.rename(columns=str), preserve_index=keep, nthreads=1)
        return pa.table(frame)
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise InputError(f"{_WHERE}: cannot be read as a table ({error})") from None
