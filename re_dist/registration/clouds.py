"""From a file or an array to checked points."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np

from re_dist.errors import Arg, InputError, Place
from re_dist.io.formats.columns import choose_columns
from re_dist.io.formats.names import listed
from re_dist.io.formats.part import Selection, guarded, read_whole
from re_dist.io.formats.raw import npy_header
from re_dist.io.formats.text import TextTable
from re_dist.io.storage import Location
from re_dist.io.tensors import untensored
from re_dist.registration.formats import read_pcd, read_ply

MAX_POINTS = 20_000_000
LARGEST = 1e100

# Some of these are text, and would be misread as a table of points.
_OTHER_FORMATS = {".las", ".laz", ".e57", ".ptx", ".obj", ".off", ".stl", ".vtk", ".npz", ".bin"}
_AXIS_NAMES = [
    re.compile(rf"\W*((pos|position|point|coord)s?[\W_]*)?({names})([\W_].*|coord\w*|pos)?", re.I)
    for names in ("x|east|easting", "y|north|northing", "z|elev|elevation|height")
]


@dataclass(frozen=True)
class Cloud:
    """`points`: (n, 3), finite float64. `skipped` counts the scanner's empty readings."""

    name: str
    points: np.ndarray
    skipped: int


def load_cloud(source: Any, role: str, selection: Selection) -> Cloud:
    """`source` is a path, a URI or anything like an array. Messages call an array `role`."""
    name, values = load_array(source, role, selection)
    points = _coordinates(values, name)
    x, y, z = points.T  # NumPy reduces along three values ten times more slowly
    valid = np.isfinite(x) & np.isfinite(y) & np.isfinite(z)
    # Depth cameras write a pixel with no return as the origin.
    zeros = (x == 0) & (y == 0) & (z == 0)
    if zeros.sum() > max(3, len(points) // 100):
        valid &= ~zeros
    kept = points.compress(valid, axis=0)
    if len(kept) < 3:
        raise InputError(
            f"has {len(kept)} usable points of {len(points):,}, and a pose takes at least 3",
            at=name,
        )
    if all((axis == axis[0]).all() for axis in kept.T):
        raise InputError("all its points are the same, so they fix no pose", at=name)
    if np.abs(kept).max() > LARGEST:
        raise InputError(f"has coordinates beyond {LARGEST:g}; it is probably damaged", at=name)
    return Cloud(name, kept, len(points) - len(kept))


def load_array(source: Any, role: str, selection: Selection | None) -> tuple[str, np.ndarray]:
    """A name for messages, and the numbers. With no `selection`, a table gives all its columns."""
    if isinstance(source, str | os.PathLike | Location):
        location = Location.parse(source)
        return Place(location), guarded(location, lambda: _read(location, selection))
    try:
        if hasattr(source, "columns") and (found := _named_axes(list(map(str, source.columns)))):
            source = source[[source.columns[j] for j in found]]
        return role, np.asarray(untensored(source))
    except ValueError as error:
        raise InputError(f"is not an array of numbers ({error})", at=role) from None


def _read(location: Location, selection: Selection | None) -> np.ndarray:
    suffix = PurePath(location.name.lower().removesuffix(".gz")).suffix
    if suffix in _OTHER_FORMATS:
        raise InputError(
            f"{suffix} is not read", "save it as PLY, PCD, XYZ, CSV or .npy", at=location
        )
    if location.is_folder():
        raise InputError("is a folder", "name one file")
    data = read_whole(location)
    if not data:
        raise InputError("is empty")
    if suffix == ".npy" or data.startswith(b"\x93NUMPY"):
        header = npy_header(data, len(data))
        header.refuse_pickle()
        values = np.frombuffer(data, header.dtype, offset=header.size)
        return values.reshape(header.shape, order="F" if header.by_column else "C")
    if suffix == ".ply" or re.match(rb"ply[\r\n]", data):
        return read_ply(data, location)
    if suffix == ".pcd" or data.startswith(b"# .PCD"):
        return read_pcd(data, location)
    if selection is None:
        return TextTable(data).matrix()
    table = TextTable(data, selection.header, selection.decimal)
    return table.matrix(_table_axes(table, selection))


def _table_axes(table: TextTable, selection: Selection) -> Sequence[int]:
    """The columns named x, y and z, or else the first three that hold numbers and are no ids."""
    if selection.column is None and (found := _named_axes(table.names)):
        if wrong := [table.names[j] for j in found if table.kinds[j] != "number"]:
            raise InputError(f"column {wrong[0]} does not hold numbers")
        return found
    columns = choose_columns(table.columns, table.head, replace(selection, settled=True)).vectors
    if table.kinds[columns[0]] == "list":
        return columns
    names = [table.names[j] for j in columns]
    if len(columns) < 3 or (selection.column is not None and len(columns) > 3):
        raise InputError(
            f"x, y and z take three columns of numbers, and there are "
            f"{len(columns)} ({listed(names)})",
            "check the separator",
            "see " + Arg("column"),
        )
    if len(columns) > 3:
        first = table.head(columns[:4])
        first = first[np.isfinite(first).all(axis=1)]
        whole = (first == np.floor(first)).all(axis=0)
        rises = (np.diff(first[:, 0]) > 0).all()
        later, usual = (",".join(part) for part in (names[1:4], names[:3]))
        if whole[0] and (rises or not whole[1:].any()):
            raise InputError(
                f"column {names[0]} may be x, or the points' numbers or labels",
                "pass " + Arg("column", later) + " to leave it out",
                Arg("column", usual) + " to keep it",
            )
        if table.has_header:
            raise InputError(
                f"has the columns {listed(names)}, and none named x, y and z",
                "name those three, as in " + Arg("column", usual),
            )
    return columns[:3]


def _named_axes(names: Sequence[str]) -> list[int]:
    """For each axis the best name: z comes before height, and x before x_normal."""
    found = []
    for pattern in _AXIS_NAMES:
        fits = [
            (len(match[3]), len(name), j)
            for j, name in enumerate(names)
            if (match := pattern.fullmatch(name.strip()))
        ]
        if not fits:
            return []
        found.append(min(fits)[-1])
    return found


def _coordinates(values: np.ndarray, name: str) -> np.ndarray:
    """(n, 3) float64, from (n, 3 or more), an image of points, or records with x, y and z."""
    if fields := values.dtype.names:
        if not (found := _named_axes(fields)):
            raise InputError(f"has no fields x, y and z; it has {listed(fields)}", at=name)
        values = np.stack([values[fields[j]].ravel() for j in found], axis=1)
    if values.dtype.kind not in "fiu":
        raise InputError(f"holds {values.dtype.name} values, and points are real numbers", at=name)
    if values.ndim not in (2, 3) or values.shape[-1] < 3:
        raise InputError(f"has shape {values.shape}, and points have shape (n, 3)", at=name)
    if values.ndim == 2 and len(values) <= 4 and values.shape[1] >= 10:
        raise InputError(f"has shape {values.shape}", "transpose it to one point a row", at=name)
    if values[..., 0].size > MAX_POINTS:
        raise InputError(
            f"has more than {MAX_POINTS:,} points, the limit", "thin it first", at=name
        )
    with np.errstate(invalid="ignore", over="ignore"):  # of signalling NaNs
        return values[..., :3].reshape(-1, 3).astype(np.float64)
