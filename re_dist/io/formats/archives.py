"""Files of named arrays: NumPy's .npz, MATLAB's .mat, and HDF5."""

from __future__ import annotations

import math
import struct
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.errors import InputError, import_extra
from re_dist.io.formats.cells import holds_text_ids
from re_dist.io.formats.columns import listed, several
from re_dist.io.formats.loaded import Content, LoadedPart
from re_dist.io.formats.part import Part, Selection, check_loadable
from re_dist.io.formats.raw import MAX_NPY_HEADER, RawPart, npy_header
from re_dist.io.rows import Faults, matrix_shape, stored_type
from re_dist.io.storage import Entry

Shapes = Mapping[str, tuple[int, ...]]

_MOST_DEFLATED = 1100  # times its size that zlib can unpack to


def choose_arrays(part: Part, shapes: Shapes, numeric: set[str], selection: Selection) -> str:
    """The name of the vectors' array. Sets the part's columns and id column."""
    where, name = part.file.location, selection.column
    part.available = tuple(f"{key}: {' × '.join(map(str, s)) or 1}" for key, s in shapes.items())
    wanted = [("--column", name), ("--id-column", selection.need_ids and selection.id_column)]
    for flag, given in wanted:
        if given and given.lstrip("/") not in shapes:
            raise InputError(f"{where}: has no {flag} {given}; it holds {listed(part.available)}")
    if not name:
        tables = [key for key in shapes if key in numeric and len(shapes[key]) == 2]
        found = [key for key in tables if min(shapes[key]) > 1] or tables
        if {"train", "test", "neighbors"} <= shapes.keys():  # ann-benchmarks
            found = ["train"]
        if len(found) > 1:
            raise several(where, "arrays", found)
        if not found:
            held = listed(part.available) or "nothing"
            raise InputError(f"{where}: has no 2-D array of numbers; it holds {held}")
        name = found[0]
    name = name.lstrip("/")
    part.columns = (name,)
    n, _ = matrix_shape(shapes[name], f"{where}, {name}")
    if selection.id_column and selection.need_ids:
        part.id_column = selection.id_column.lstrip("/")
        if shapes[part.id_column] not in ((n,), (n, 1), (1, n)):
            raise InputError(
                f"{where}: {part.id_column} has shape {shapes[part.id_column]}, and there must be "
                f"one id for each of {n:,} rows"
            )
    return name


class NpzPart(LoadedPart):
    """An array that is stored unpacked is read by range, like a .npy."""

    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        self._raw: Part | None = None
        where = file.location
        with self._stream() as stream, zipfile.ZipFile(stream) as archive:
            members = {
                m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")
            }
            headers = {}
            for key, member in members.items():
                if member.file_size > _MOST_DEFLATED * file.size:
                    raise ValueError(f"{key} claims more than the file can hold")
                with archive.open(member) as inner:
                    head = inner.read(MAX_NPY_HEADER + 12)
                headers[key] = npy_header(head, member.file_size, f"{where}, {key}")
            shapes = {key: header.shape for key, header in headers.items()}
            usable = {key for key, header in headers.items() if header.dtype.kind in "biufO"}
            name = choose_arrays(self, shapes, usable, selection)
            for key in filter(None, (name, self.id_column)):
                headers[key].refuse_pickle(f"{where}, {key}")
            header, member = headers[name], members[name]
            (self.n, self.d), self.dtype = header.shape, stored_type(header.dtype, where)
            if member.compress_type == zipfile.ZIP_STORED:
                lengths = struct.unpack("<HH", stream.read_at(4, member.header_offset + 26))
                start = member.header_offset + 30 + sum(lengths)
                if start + member.file_size > file.size:
                    raise EOFError(f"{name} claims more than the file holds")
                self._raw = RawPart.from_npy(file, header, start)
            else:
                check_loadable(member.file_size, where)
        if self.id_column:
            check_loadable(members[self.id_column].file_size, where)
            self.text_ids = headers[self.id_column].dtype.kind in "US"
            self._reading(self._id_array)

    def _scan(self, start: int, stop: int, kept: dict[Any, Any]) -> tuple[np.ndarray, Faults]:
        return self._raw._scan(start, stop, kept) if self._raw else super()._scan(start, stop, kept)

    def _ids(self, start: int, stop: int, kept: dict[Any, Any]) -> pa.Array:
        return self._id_array(kept)[start:stop]

    def _id_array(self, kept: dict[Any, Any]) -> pa.Array:
        if "ids" not in kept:
            kept["ids"] = _as_ids(self._array(str(self.id_column)), self.file.location)
        return kept["ids"]

    def _load(self) -> Content:
        return Content(self._array(self.columns[0]))

    def _array(self, name: str) -> np.ndarray:
        with (
            self._stream() as stream,
            zipfile.ZipFile(stream) as archive,
            archive.open(f"{name}.npy") as inner,
        ):
            return np.lib.format.read_array(inner, allow_pickle=False)


def open_mat(file: Entry, selection: Selection) -> Part:
    if file.location.read_bytes(512, 516) == b"\x89HDF":  # saved with -v7.3
        return Hdf5Part(file, selection, transposed=True)
    return MatPart(file, selection)


class MatPart(LoadedPart):
    def __init__(self, file: Entry, selection: Selection) -> None:
        from scipy.io import whosmat

        super().__init__(file)
        with self._stream() as stream:
            found = whosmat(stream)
        other = ("char", "cell", "struct", "object", "function", "opaque", "unknown")
        shapes = {name: tuple(shape) for name, shape, _ in found}
        kinds = {name: kind for name, _, kind in found}
        name = choose_arrays(self, shapes, {k for k in kinds if kinds[k] not in other}, selection)
        count = math.prod(shapes[name])
        if kinds[name] in other:
            raise InputError(f"{file.location}: {name} is a {kinds[name]} array, not numbers")
        if kinds[name] != "sparse" and count > _MOST_DEFLATED * file.size:
            raise ValueError(f"{name} claims more than the file can hold")
        check_loadable(count * (8 if kinds[name] in ("double", "sparse") else 1), file.location)
        self._measure()

    def _load(self) -> Content:
        from scipy.io import loadmat

        names = [*self.columns, *filter(None, [self.id_column])]
        with self._stream() as stream:
            arrays = loadmat(stream, variable_names=names)
        values, ids = arrays[names[0]], None
        if hasattr(values, "toarray"):
            values = values.tocsc()
            values.check_format()
            values = values.toarray()
        if self.id_column:
            cells = arrays[self.id_column]
            if cells.dtype == object:
                cells = np.array([cell.item() for cell in cells.ravel()])
            ids = _as_ids(cells, self.file.location)
            self.text_ids = holds_text_ids(ids.type, self.file.location)
        return Content(values, ids=ids)


class Hdf5Part(Part):
    """MATLAB stores its matrices `transposed`."""

    def __init__(self, file: Entry, selection: Selection, transposed: bool = False) -> None:
        super().__init__(file)
        self._transposed = transposed
        with self._root() as root:
            self._survey(root, selection)

    def _survey(self, root: Any, selection: Selection) -> None:
        h5py, file, datasets = import_extra("h5py", "hdf5"), self.file, {}

        def visit(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and item.shape is not None and name[0] != "#":
                datasets[name] = item

        root.visititems(visit)
        shapes = {
            key: item.shape[:: -1 if self._transposed else 1] for key, item in datasets.items()
        }
        numeric = {
            key
            for key, item in datasets.items()
            if item.dtype.kind in "biuf" and item.attrs.get("MATLAB_class") != b"char"
        }
        name = choose_arrays(self, shapes, numeric, selection)
        self.n, self.d = shapes[name]
        self.dtype = stored_type(datasets[name].dtype, f"{file.location}, {name}")
        _check_stored(datasets[name], file)
        if self.id_column and self.n:
            _check_stored(datasets[self.id_column], file)
            self.text_ids = holds_text_ids(self._ids(0, 1, {}).type, file.location)

    @contextmanager
    def _root(self) -> Iterator[Any]:
        """Opened for each read, since HDF5 lets nobody write to a file that is open."""
        h5py, location = import_extra("h5py", "hdf5"), self.file.location
        with (
            self._stream() as stream,
            h5py.File(location.path if location.is_local else stream, "r") as root,
        ):
            yield root

    def _scan(self, start: int, stop: int, kept: dict[Any, Any]) -> tuple[np.ndarray, Faults]:
        with self._root() as root:
            dataset = root[self.columns[0]]
            return (dataset[:, start:stop].T if self._transposed else dataset[start:stop]), {}

    def _ids(self, start: int, stop: int, kept: dict[Any, Any]) -> pa.Array:
        with self._root() as root:
            dataset = root[self.id_column]
            cells = dataset[start:stop] if len(dataset) == self.n else dataset[:, start:stop]
        return _as_ids(cells, self.file.location)


def _check_stored(dataset: Any, file: Entry) -> None:
    """HDF5 gives zeros for what was never written, and can point into other files."""
    where = f"{file.location}, {dataset.name.lstrip('/')}"
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{where}: is kept in other files; give those instead")
    if dataset.chunks:
        pairs = zip(dataset.shape, dataset.chunks, strict=True)
        whole = dataset.id.get_num_chunks() >= math.prod(-(-size // chunk) for size, chunk in pairs)
    else:
        whole = dataset.nbytes <= min(dataset.id.get_storage_size(), file.size)
    if not whole:
        raise InputError(f"{where}: claims shape {dataset.shape}, and not all of it was written")


def _as_ids(cells: np.ndarray, where: object) -> pa.Array:
    cells = cells.ravel()
    if cells.dtype.kind in "SO":
        return pa.array(cells.tolist(), pa.binary()).cast(pa.string())
    if cells.dtype.kind == "f" and (cells == np.floor(cells)).all() and (abs(cells) <= 2**53).all():
        cells = cells.astype(np.int64)  # MATLAB keeps whole numbers as doubles
    ids = pa.array(cells.astype(cells.dtype.newbyteorder("=")))
    holds_text_ids(ids.type, where)
    return ids
