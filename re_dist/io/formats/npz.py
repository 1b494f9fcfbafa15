"""NumPy's .npz."""

import struct
import zipfile
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.common.heartbeat import beat
from re_dist.errors import Place, located
from re_dist.io.formats.loaded import Content, LoadedPart
from re_dist.io.formats.named import MOST_DEFLATED, array_ids, choose_arrays
from re_dist.io.formats.part import Part, Selection, check_loadable
from re_dist.io.formats.raw import MAX_NPY_HEADER, RawPart, npy_header
from re_dist.io.rows import Faults, stored_type
from re_dist.io.storage import Entry

_CHECKED_BYTES = 8 << 20  # at once; more take fewer reads, and more memory


class NpzPart(LoadedPart):
    """An array that is stored unpacked is read by range like a .npy, after a pass for its CRC."""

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
                if member.file_size > MOST_DEFLATED * file.size:
                    raise ValueError(f"{key} claims more than the file can hold")
                with archive.open(member) as inner, located(Place(where, key)):
                    headers[key] = npy_header(inner.read(MAX_NPY_HEADER + 12), member.file_size)
            shapes = {key: header.shape for key, header in headers.items()}
            usable = {key for key, header in headers.items() if header.dtype.kind in "biufO"}
            name = choose_arrays(self, shapes, usable, selection)
            for key in filter(None, (name, self.id_column)):
                with located(Place(where, key)):
                    headers[key].refuse_pickle()
            header, member = headers[name], members[name]
            (self.n, self.d), self.dtype = header.shape, stored_type(header.dtype, where)
            if member.compress_type == zipfile.ZIP_STORED:
                lengths = struct.unpack("<HH", stream.read_at(4, member.header_offset + 26))
                start = member.header_offset + 30 + sum(lengths)
                if start + member.file_size > file.size:
                    raise EOFError(f"{name} claims more than the file holds")
                with archive.open(member) as inner:  # which compares the CRC at the end
                    while inner.read(_CHECKED_BYTES):
                        beat()
                self._raw = RawPart.from_npy(file, header, start)
            else:
                check_loadable(member.file_size)
        if self.id_column:
            check_loadable(members[self.id_column].file_size)
            self.text_ids = headers[self.id_column].dtype.kind in "US"
            self._reading(self._id_array)

    def _scan(self, start: int, stop: int, kept: dict[Any, Any]) -> tuple[np.ndarray, Faults]:
        return self._raw._scan(start, stop, kept) if self._raw else super()._scan(start, stop, kept)

    def _ids(self, start: int, stop: int, kept: dict[Any, Any]) -> pa.Array:
        return self._id_array(kept)[start:stop]

    def _id_array(self, kept: dict[Any, Any]) -> pa.Array:
        if "ids" not in kept:
            kept["ids"] = array_ids(self._array(str(self.id_column)))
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
