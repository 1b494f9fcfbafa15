"""MATLAB's .mat, of any version. SciPy's reader crashes on corrupt tags, so it runs apart."""

import io
import math

import numpy as np

from re_dist.errors import InputError
from re_dist.io.formats.cells import holds_text_ids
from re_dist.io.formats.hdf5 import open_hdf5
from re_dist.io.formats.isolated import isolated
from re_dist.io.formats.loaded import Content, LoadedPart
from re_dist.io.formats.named import MOST_DEFLATED, array_ids, choose_arrays
from re_dist.io.formats.part import Part, Selection, check_loadable, read_whole
from re_dist.io.storage import Entry


def open_mat(file: Entry, selection: Selection) -> Part:
    if file.location.read_bytes(512, 516) == b"\x89HDF":  # saved with -v7.3
        return open_hdf5(file, selection, transposed=True)
    return MatPart(file, selection)


class MatPart(LoadedPart):
    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        found = isolated(_contents, file, size=file.size)
        other = ("char", "cell", "struct", "object", "function", "opaque", "unknown")
        shapes = {name: tuple(shape) for name, shape, _ in found}
        kinds = {name: kind for name, _, kind in found}
        name = choose_arrays(self, shapes, {k for k in kinds if kinds[k] not in other}, selection)
        count = math.prod(shapes[name])
        if kinds[name] in other:
            raise InputError(f"{name} is a {kinds[name]} array, not numbers")
        if kinds[name] != "sparse" and count > MOST_DEFLATED * file.size:
            raise ValueError(f"{name} claims more than the file can hold")
        check_loadable(count * (8 if kinds[name] in ("double", "sparse") else 1))
        self._measure()

    def _load(self) -> Content:
        file = self.file
        source = file if file.location.is_local else read_whole(file.location)
        values, cells = isolated(_arrays, source, self.columns[0], self.id_column, size=file.size)
        ids = None
        if cells is not None:
            ids = array_ids(cells)
            self.text_ids = holds_text_ids(ids.type)
        return Content(values, ids=ids)


def _contents(file: Entry) -> list[tuple[str, tuple[int, ...], str]]:
    from scipy.io import whosmat

    with file.open() as stream:
        return whosmat(stream)


def _arrays(
    file: Entry | bytes, name: str, id_name: str | None
) -> tuple[np.ndarray, np.ndarray | None]:
    from scipy.io import loadmat

    with io.BytesIO(file) if isinstance(file, bytes) else file.open() as stream:
        arrays = loadmat(stream, variable_names=list(filter(None, [name, id_name])))
    values, cells = arrays[name], arrays[id_name] if id_name else None
    if hasattr(values, "toarray"):
        values = values.tocsc()
        values.check_format()
        values = values.toarray()
    if cells is not None and cells.dtype == object:
        cells = np.array([cell.item() for cell in cells.ravel()])
    return values, cells
