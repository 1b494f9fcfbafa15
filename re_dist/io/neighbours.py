"""Ground truth: the ids of each query's nearest neighbours."""

import numpy as np

from re_dist.errors import InputError
from re_dist.io.formats.part import Selection
from re_dist.io.formats.registry import format_of, open_part
from re_dist.io.listing import Name
from re_dist.io.storage import Location


def read_neighbours(source: Name, *, column: str | None = None) -> np.ndarray:
    """(queries, k) int64 ids, nearest first, from .ivecs, big-ann's .ibin, .npy or HDF5.

    In HDF5 they are ann-benchmarks' "neighbors", unless `column` names another dataset.
    """
    location = Location.parse(source)
    if (file := location.entry()) is None:
        raise InputError(f"{location}: no such file")
    found = format_of(location) or "ibin"  # big-ann's own files end in .bin, or in nothing
    if found == "hdf5":
        column = column or "neighbors"
    part = open_part(file, Selection(column), found)
    if not part.n or not part.d:
        raise InputError(f"{location}: holds no neighbours")
    ids, faults = part.scan(0, part.n)
    if faults:
        raise InputError(f"{part.locate(min(faults))}: {faults[min(faults)]}")
    if ids.dtype.kind == "f":
        exact = (ids == np.floor(ids)) & (np.abs(ids) < 2**53)
        if not exact.all():
            row = int(np.argmin(exact.all(axis=1)))
            raise InputError(
                f"{part.locate(row)}: holds {ids[row][~exact[row]][0]}, which is no id; "
                "ground truth is the neighbours' ids, not their distances or vectors"
            )
    return ids.astype(np.int64, order="C")
