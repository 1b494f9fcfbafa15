"""Data frames of pandas and Polars, and Arrow tables, as rows."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.errors import InputError, located
from re_dist.io.arrays import ArrayRows
from re_dist.io.files import columns_left_out
from re_dist.io.formats import cells
from re_dist.io.formats.part import Selection
from re_dist.io.formats.tables import find_vectors
from re_dist.io.rows import Faults, matrix_shape, stored_type

_WHERE = "the data frame"


class Columns:
    """Where the vectors and ids are in Arrow tables of one schema, going by the first `table`."""

    def __init__(self, table: pa.Table, selection: Selection, where: str) -> None:
        def batches(names: Sequence[str], rows: int) -> Iterator[pa.Table]:
            return (table.select(names).slice(at, rows) for at in range(0, len(table), rows))

        with located(where):
            self._found = found = find_vectors(table.schema, batches, selection)
        if not found.d:
            raise InputError("every vector is null or empty", at=where)
        _, self.d = matrix_shape((table.num_rows, found.d), where)
        self.dtype, self.id_name = stored_type(found.dtype, where), found.id_name

    def describe(self) -> dict[str, Any]:
        """With the keys of `FileRows.describe`."""
        names, left_out = self._found.names, columns_left_out(self._found.choice.left_out)
        return {"column": ",".join(names), "id_column": self.id_name, "left_out": left_out}

    def vectors(self, table: pa.Table) -> tuple[np.ndarray, Faults]:
        values, faults = self._found.wrapping.vectors(table, self._found.names, self.d)
        return np.ascontiguousarray(values, self.dtype), faults

    def ids(self, table: pa.Table, locate: Callable[[int], str], first: int = 0) -> pa.Array:
        ids, _ = self._found.wrapping.leaf(table, str(self.id_name))
        return cells.as_ids(ids, cells.holds_text_ids(ids.type), locate, first)


def frame_rows(frame: Any, selection: Selection) -> ArrayRows:
    table = _as_table(frame)
    if not table.num_rows:
        raise InputError("has no rows", at=_WHERE)
    columns = Columns(table, selection, _WHERE)
    values, faults = columns.vectors(table)
    rows = ArrayRows(values, len(values), faults=faults, columns=columns.describe())
    if columns.id_name is not None:
        rows.given_ids = columns.ids(table, rows.locate)
    return rows


def _as_table(frame: Any) -> pa.Table:
    try:
        if hasattr(frame, "iloc"):
            named = [name for name in frame.index.names if name is not None]
            keep = bool(named) and not np.isin(named, frame.columns.astype(str)).any()
            frame = frame.rename(columns=str)
            try:
                return pa.Table.from_pandas(frame, preserve_index=keep, nthreads=1)
            except pa.ArrowException:  # Arrow takes no tensor, and no array of shape (1, d)
                return pa.Table.from_pandas(frame.map(_as_list), preserve_index=keep, nthreads=1)
        return pa.table(frame)
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise InputError(f"cannot be read as a table ({error})", at=_WHERE) from None


def _as_list(cell: Any) -> Any:
    return cell.tolist() if getattr(cell, "ndim", 0) else cell
