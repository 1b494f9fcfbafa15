"""Files of ids that can be read by range: Parquet, Arrow and .npy. They give no vectors."""

from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.io.formats.arrow import ArrowPart
from re_dist.io.formats.batches import BatchedPart
from re_dist.io.formats.cells import holds_text_ids
from re_dist.io.formats.parquet import ParquetPart
from re_dist.io.formats.part import Part, Selection
from re_dist.io.formats.raw import MAX_NPY_HEADER, npy_header
from re_dist.io.ids.columns import id_column
from re_dist.io.ids.values import from_numpy, length_of
from re_dist.io.rows import Faults
from re_dist.io.storage import Entry


class _IdColumn(BatchedPart):
    def _choose(self, schema: pa.Schema, selection: Selection) -> None:
        column = schema[id_column(schema.names, selection.id_column)]
        self.d, self.id_column, self.text_ids = 1, column.name, holds_text_ids(column.type)


class ParquetIds(_IdColumn, ParquetPart):
    pass


class ArrowIds(_IdColumn, ArrowPart):
    pass


class NpyIds(Part):
    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        header = npy_header(file.location.read_bytes(0, MAX_NPY_HEADER + 12), file.size)
        header.refuse_pickle("save the ids with np.save(path, np.array(ids, dtype=str))")
        self.n, self.d, self.dtype = length_of(header.shape), 1, np.dtype(np.uint8)
        self.id_column, self.text_ids = "id", header.dtype.kind in "US"
        self._header = header

    def _scan(self, start: int, stop: int, kept: dict[Any, Any]) -> tuple[np.ndarray, Faults]:
        raise TypeError("a list of ids holds no vectors")

    def _ids(self, start: int, stop: int, kept: dict[Any, Any]) -> pa.Array:
        dtype = self._header.dtype
        with self._stream() as stream:
            stream.seek(self._header.size + start * dtype.itemsize)
            values = np.frombuffer(stream.read((stop - start) * dtype.itemsize), dtype)
        return from_numpy(values, lambda place: self.locate(start + place))


READERS: dict[str | None, Any] = {"parquet": ParquetIds, "arrow": ArrowIds, "npy": NpyIds}
