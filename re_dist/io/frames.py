"""Data frames of pandas and Polars, and Arrow tables, as rows."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.errors import InputError
from re_dist.io.arrays import ArrayRows, as_matrix
from re_dist.io.formats import cells
from re_dist.io.formats.batches import choose_arrow_columns
from re_dist.io.formats.part import Selection

_WHERE = "the data frame"


def frame_rows(frame: Any, selection: Selection) -> ArrayRows:
    table = _as_table(frame)
    if not table.num_rows:
        raise InputError(f"{_WHERE}: has no rows")
    batch = pa.record_batch([column.combine_chunks() for column in table.columns], table.schema)
    choice = choose_arrow_columns(table.schema, batch.select, selection, _WHERE)
    # Whoever passes a frame has seen its columns, so a doubt does not stop the work.
    for note in filter(None, (*(f"{_WHERE}: {note}" for note in choice.notes), choice.doubt)):
        warnings.warn(note, stacklevel=4)
    columns = [batch.column(j) for j in choice.vectors]
    lists = cells.kind_of(columns[0].type) == "list"
    d = cells.usual_length(columns[0]) if lists else len(columns)
    if not d:
        raise InputError(f"{_WHERE}: every vector is null or empty")
    values, faults = cells.as_vectors(columns, d)
    rows = ArrayRows(as_matrix(values, _WHERE), len(values), faults=faults)
    if choice.ids is not None:
        ids = batch.column(choice.ids)
        rows.given_ids = cells.as_ids(ids, cells.holds_text_ids(ids.type, _WHERE), rows.locate)
    return rows


def _as_table(frame: Any) -> pa.Table:
    try:
        if hasattr(frame, "iloc"):
            named = [name for name in frame.index.names if name is not None]
            keep = bool(named) and not np.isin(named, frame.columns.astype(str)).any()
            return pa.Table.from_pandas(frame.rename(columns=str), preserve_index=keep, nthreads=1)
        return pa.table(frame)
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise InputError(f"{_WHERE}: cannot be read as a table ({error})") from None
