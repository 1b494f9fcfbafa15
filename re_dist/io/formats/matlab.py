"""MATLAB's .mat, of any version."""

import math

import numpy as np

from re_dist.errors import InputError
from re_dist.io.formats.cells import holds_text_ids
from re_dist.io.formats.hdf5 import Hdf5Part
from re_dist.io.formats.loaded import Content, LoadedPart
from re_dist.io.formats.named import MOST_DEFLATED, array_ids, choose_arrays
from re_dist.io.formats.part import Part, Selection, check_loadable
from re_dist.io.storage import Entry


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
        if kinds[name] != "sparse" and count > MOST_DEFLATED * file.size:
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
            ids = array_ids(cells, self.file.location)
            self.text_ids = holds_text_ids(ids.type, self.file.location)
        return Content(values, ids=ids)
