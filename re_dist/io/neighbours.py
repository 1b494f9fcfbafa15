"""Ground truth: the ids of each query's nearest neighbours."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from re_dist.errors import InputError
from re_dist.io.formats.part import Selection, guarded, read_whole
from re_dist.io.formats.registry import format_of, open_part
from re_dist.io.listing import Name
from re_dist.io.storage import Location

TRUTH, NAMED_TRUTH = "truth.npy", "truth.parquet"
"""What `evaluate` writes: the ids that FAISS returns, and the user's if those are strings."""


def read_neighbours(source: Name, *, column: str | None = None) -> np.ndarray:
    """(queries, k) int64 ids, nearest first, from .ivecs, big-ann's .ibin, .npy or HDF5.

    In HDF5 they are ann-benchmarks' "neighbors", unless `column` names another dataset.
    Parquet may have a list of strings for each query, which come as an array of objects.
    """
    location = Location.parse(source)
    if (file := location.entry()) is None:
        raise InputError("no such file", at=location, kind="missing")
    if location.name == TRUTH and (location.parent / NAMED_TRUTH).entry():
        location = location.parent / NAMED_TRUTH  # which holds for any build of those rows
    found = format_of(location) or "ibin"  # big-ann's own files end in .bin, or in nothing
    if found == "parquet" and (names := guarded(location, lambda: _strings(location))) is not None:
        return names
    if found == "hdf5":
        column = column or "neighbors"
    part = open_part(file, Selection(column), found)
    if not part.n or not part.d:
        raise InputError("holds no neighbours", at=location)
    ids, faults = part.scan(0, part.n)
    if faults:
        raise InputError(faults[min(faults)], at=part.locate(min(faults)))
    if ids.dtype.kind == "f":
        exact = (ids == np.floor(ids)) & (np.abs(ids) < 2**53)
        if not exact.all():
            row = int(np.argmin(exact.all(axis=1)))
            raise InputError(
                f"holds {ids[row][~exact[row]][0]}, which is no id; ground truth is the "
                "neighbours' ids, not their distances or vectors",
                at=part.locate(row),
            )
    return ids.astype(np.int64, order="C")


def _strings(location: Location) -> np.ndarray | None:
    for column in pq.read_table(pa.BufferReader(read_whole(location))).columns:
        if getattr(column.type, "value_type", None) in (pa.string(), pa.large_string()):
            lists = column.to_pylist()
            if not all(some and len(some) == len(lists[0]) and None not in some for some in lists):
                raise InputError("must have the same number of ids for each query")
            return np.array(lists, object)
    return None
