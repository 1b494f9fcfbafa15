"""HDF5, as ann-benchmarks and MATLAB 7.3 write it. The library runs apart, as it can crash."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.errors import InputError, Place, import_extra
from re_dist.io.formats.cells import holds_text_ids
from re_dist.io.formats.isolated import isolated
from re_dist.io.formats.named import array_ids, choose_arrays
from re_dist.io.formats.part import Part, Selection
from re_dist.io.formats.raw import RawPart
from re_dist.io.rows import Faults, stored_type
from re_dist.io.storage import Entry


def open_hdf5(file: Entry, selection: Selection, transposed: bool = False) -> Part:
    return isolated(Hdf5Part, file, selection, transposed, size=file.size)


class Hdf5Part(Part):
    """MATLAB stores its matrices `transposed`. One that lies in one piece is read like a .npy."""

    _raw: RawPart | None = None

    def __init__(self, file: Entry, selection: Selection, transposed: bool = False) -> None:
        super().__init__(file)
        self._transposed = transposed
        with self._root() as root:
            self._prepare(root, selection)

    def _prepare(self, root: Any, selection: Selection) -> None:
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
        self.dtype = stored_type(datasets[name].dtype, Place(file.location, name))
        _check_stored(datasets[name], file)
        offset, dtype = datasets[name].id.get_offset(), datasets[name].dtype
        if offset is not None and datasets[name].id.get_type() == h5py.h5t.py_create(dtype):
            if offset + datasets[name].nbytes > file.size:
                raise EOFError(f"{name} lies beyond its end")
            self._raw = RawPart(
                file, shapes[name], dtype, offset=offset, by_column=self._transposed
            )
        if self.id_column and self.n:
            _check_stored(datasets[self.id_column], file)
            self.text_ids = holds_text_ids(self._read_ids(0, 1).type)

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
        if self._raw:
            return self._raw._scan(start, stop, kept)
        return isolated(self._read, start, stop, size=self.file.size), {}

    def _ids(self, start: int, stop: int, kept: dict[Any, Any]) -> pa.Array:
        return isolated(self._read_ids, start, stop, size=self.file.size)

    def _read(self, start: int, stop: int) -> np.ndarray:
        with self._root() as root:
            dataset = root[self.columns[0]]
            return dataset[:, start:stop].T if self._transposed else dataset[start:stop]

    def _read_ids(self, start: int, stop: int) -> pa.Array:
        with self._root() as root:
            dataset = root[self.id_column]
            cells = dataset[start:stop] if len(dataset) == self.n else dataset[:, start:stop]
        return array_ids(cells)


def _check_stored(dataset: Any, file: Entry) -> None:
    """HDF5 gives zeros for what was never written, and can point into other files."""
    where = Place(file.location, dataset.name.lstrip("/"))
    if dataset.is_virtual or dataset.external:
        raise InputError("is kept in other files", "give those instead", at=where)
    if dataset.chunks:
        pairs = zip(dataset.shape, dataset.chunks, strict=True)
        whole = dataset.id.get_num_chunks() >= math.prod(-(-size // chunk) for size, chunk in pairs)
    else:
        whole = dataset.nbytes <= min(dataset.id.get_storage_size(), file.size)
    if not whole:
        raise InputError(
            f"claims shape {dataset.shape}, and not all of it was written", at=where, kind="damaged"
        )
