"""What files of named arrays share: which array holds the vectors, and which the ids."""

import math
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from re_dist.errors import Arg, InputError, Place
from re_dist.io.formats.cells import holds_text_ids
from re_dist.io.formats.names import find_name, listed, names_vector, several
from re_dist.io.formats.part import Part, Selection
from re_dist.io.rows import matrix_shape

Shapes = Mapping[str, tuple[int, ...]]

MOST_DEFLATED = 1100  # times its size that zlib can unpack to


def choose_arrays(part: Part, shapes: Shapes, numeric: set[str], selection: Selection) -> str:
    """The name of the vectors' array. Sets the part's columns and id column."""
    where, name = part.file.location, selection.column
    part.available = tuple(f"{key}: {' × '.join(map(str, s)) or 1}" for key, s in shapes.items())

    def meant(argument: str, given: str) -> str:
        if (place := find_name(given.lstrip("/"), list(shapes))) is None:
            raise InputError(
                "has no " + Arg(argument, given) + f"; it holds {listed(part.available)}"
            )
        return list(shapes)[place]

    name = name and meant("column", name)
    if selection.id_column and selection.need_ids:
        part.id_column = meant("id_column", selection.id_column)
    if not name:
        tables = [key for key in shapes if key in numeric and len(shapes[key]) == 2]
        found = [key for key in tables if min(shapes[key]) > 1] or tables
        if {"train", "test", "neighbors"} <= shapes.keys():  # ann-benchmarks
            found = ["train"]
        # An array of (n, 1, d) is not read, and so must not lose to one that is.
        found += [
            key
            for key in shapes
            if found and key not in tables and _may_be_vectors(key, shapes[key])
        ]
        if len(found) > 1:
            raise several("arrays", found)
        if not found:
            held = listed(part.available) or "nothing"
            raise InputError(f"has no 2-D array of numbers; it holds {held}")
        name = found[0]
    part.columns = (name,)
    part.left_out = tuple(key for key in shapes if key not in (name, part.id_column))
    n, _ = matrix_shape(shapes[name], Place(where, name))
    if part.id_column and shapes[part.id_column] not in ((n,), (n, 1), (1, n)):
        raise InputError(
            f"{part.id_column} has shape {shapes[part.id_column]}, and there must be one id for "
            f"each of {n:,} rows"
        )
    return name


def array_ids(cells: np.ndarray) -> pa.Array:
    cells = cells.ravel()
    if cells.dtype.kind in "SO":
        return pa.array(cells.tolist(), pa.binary()).cast(pa.string())
    if cells.dtype.kind == "f" and (cells == np.floor(cells)).all() and (abs(cells) <= 2**53).all():
        cells = cells.astype(np.int64)  # MATLAB keeps whole numbers as doubles
    ids = pa.array(cells.astype(cells.dtype.newbyteorder("=")))
    holds_text_ids(ids.type)
    return ids


def _may_be_vectors(name: str, shape: tuple[int, ...]) -> bool:
    return names_vector(name.rpartition("/")[2]) and math.prod(shape) > 1
