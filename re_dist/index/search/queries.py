"""Opening and checking the vectors to search for."""

import os
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from re_dist.common.bfloat16 import widened
from re_dist.errors import InputError, Words
from re_dist.index.inputs.searchable import LARGEST_VALUE, SearchableRows
from re_dist.io.arrays import ArrayRows, as_matrix
from re_dist.io.formats.part import Selection
from re_dist.io.formats.registry import format_of, open_part
from re_dist.io.inputs import open_rows
from re_dist.io.rows import Rows, non_finite
from re_dist.io.storage import Location
from re_dist.io.tensors import untensored

_LEAST_SQUARE = 1e-30
"""A shorter query's length would underflow in FAISS's float32, so it is scaled first."""
_MOST_SQUARE = LARGEST_VALUE**2 / 2  # clear of the sum's rounding


def column_of_queries(data: Any, column: str | None) -> str | None:
    """An HDF5 file of ann-benchmarks has its queries in `test`, beside the rows in `train`."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    if column is not None or not isinstance(first, str | os.PathLike):
        return column
    if (file := Location.parse(first).entry()) is None or format_of(file.location) != "hdf5":
        return None
    with suppress(InputError):
        return open_part(file, Selection("test")).columns[0]
    return None


def plain_query(data: Any, d: int) -> np.ndarray | None:
    """One sound vector of floats as (1, d) float32, quickly. Anything else needs `open_queries`."""
    if type(data) is list and len(data) == d and set(map(type, data)) == {float}:
        data = np.array(data)
    if type(data) is not np.ndarray or data.dtype.char not in "fd":
        return None
    if data.shape == (d,):
        data = data[None]
    # A NaN, an infinity, a value too large for FAISS and a query of no length all fail this.
    if data.shape == (1, d) and _LEAST_SQUARE < float(np.vdot(data, data)) < _MOST_SQUARE:
        return np.ascontiguousarray(data, np.float32)
    return None


def open_queries(data: Any, d: int, column: str | None) -> Rows:
    """Whatever `open_rows` takes, and also one vector, or an array with no rows."""
    data = untensored(data)
    listed = isinstance(data, list | tuple) and data and isinstance(data[0], Real)
    if listed or (getattr(data, "ndim", 2) == 1 and widened(np.asarray(data)).dtype.kind in "iuf"):
        data = np.asarray(data)[None]
    rows: Rows
    if isinstance(data, np.ndarray) and data.ndim == 2:
        rows = ArrayRows(as_matrix(data, "the queries"), len(data))
    else:
        rows = open_rows(data, column=column_of_queries(data, column))
    require_dimension(rows, d)
    return rows


def require_dimension(rows: Rows, d: int) -> None:
    if rows.d != d:
        raise InputError(
            f"has {rows.d} dimensions, and the index has {d}",
            "make the queries as the indexed vectors were made",
            at=rows.locate(0),
        )


def read_queries(rows: Rows, start: int, stop: int, metric: str) -> np.ndarray:
    """(n, d) float32, for an index that normalises them itself under cosine."""
    block, faults = SearchableRows(rows).scan(start, stop)
    faults = dict.fromkeys(non_finite(block)[:1].tolist(), "holds a NaN or infinite value") | faults
    if faults:
        raise _invalid(rows.locate(start + min(faults)), faults[min(faults)])
    queries = np.ascontiguousarray(block, np.float32)
    if metric != "cosine":
        return queries
    if len(short := np.flatnonzero(np.einsum("ij,ij->i", queries, queries) < _LEAST_SQUARE)):
        largest = np.abs(block[short]).max(axis=1, keepdims=True)
        if not largest.all():
            raise _invalid(
                rows.locate(start + short[largest.argmin()]), "is zero, so has no cosine"
            )
        queries = queries.copy()
        queries[short] = block[short] / largest
    return queries


def _invalid(where: str, cause: Words) -> InputError:
    return InputError(cause, "mend that query", "leave it out", at=where)
