"""Rows at fixed offsets: TEXMEX's .fvecs, big-ann's .fbin, their kin, and NumPy's .npy."""

from __future__ import annotations

import io
import math
import struct
from typing import Any, NamedTuple

import numpy as np

from re_dist.errors import InputError, Place
from re_dist.io.formats.part import Part, Selection, refuse_ids
from re_dist.io.rows import MAX_DIMENSION, Faults, matrix_shape, stored_type
from re_dist.io.storage import Entry

MAX_NPY_HEADER = 10_000

_PICKLED = "holds pickled Python objects, which are never loaded because they can run code"
_SAVE_NUMBERS = "save an array of numbers, as in np.save(path, np.stack(rows))"


class NpyHeader(NamedTuple):
    shape: tuple[int, ...]
    by_column: bool
    dtype: np.dtype
    size: int

    def refuse_pickle(self, remedy: str = _SAVE_NUMBERS) -> None:
        if self.dtype.hasobject:
            raise InputError(_PICKLED, remedy)


class RawPart(Part):
    """An array from byte `offset` on. Each row follows `prefix` bytes that give its length."""

    def __init__(
        self,
        file: Entry,
        shape: tuple[int, ...],
        dtype: np.dtype,
        *,
        offset: int = 0,
        prefix: int = 0,
        by_column: bool = False,
    ) -> None:
        super().__init__(file)
        self.n, self.d = matrix_shape(shape, file.location)
        self.dtype = dtype
        self._offset, self._prefix, self._by_column = offset, prefix, by_column

    @classmethod
    def from_npy(cls, file: Entry, header: NpyHeader, start: int) -> RawPart:
        offset = start + header.size
        return cls(file, header.shape, header.dtype, offset=offset, by_column=header.by_column)

    def _scan(self, start: int, stop: int, kept: dict[Any, Any]) -> tuple[np.ndarray, Faults]:
        size = self.dtype.itemsize
        if self._by_column:
            raw = np.empty((self.d, (stop - start) * size), np.uint8)
            pieces = [((j * self.n + start) * size, raw[j]) for j in range(self.d)]
        else:
            raw = np.empty((stop - start, self._prefix + self.d * size), np.uint8)
            pieces = [(start * raw.shape[1], raw.reshape(-1))]
        self.file.read_into([(self._offset + at, piece) for at, piece in pieces])
        if self._by_column:
            return raw.view(self.dtype).T, {}
        if self._prefix:
            lengths = raw[:, : self._prefix].view("<i4")[:, 0]
            if len(wrong := np.flatnonzero(lengths != self.d)):
                # No row after this one can be found, so it cannot be skipped.
                raise InputError(
                    f"has dimension {lengths[wrong[0]]}, and the rows before it have {self.d}; the "
                    "file is damaged or mixes dimensions",
                    at=self.locate(start + int(wrong[0])),
                    kind="damaged",
                )
        return raw[:, self._prefix :].view(self.dtype), {}


def open_vecs(file: Entry, selection: Selection, dtype: str) -> Part:
    """Each row is an int32 d, then d values."""
    refuse_ids(selection, file.location)
    (d,) = _header(file, "<i")
    if not 1 <= d <= MAX_DIMENSION:
        raise InputError(
            f"begins with dimension {d:,}, and the limits are 1 and {MAX_DIMENSION:,}; it is "
            "damaged, or not what its name says",
            kind="damaged",
        )
    n, spare = divmod(file.size, 4 + d * np.dtype(dtype).itemsize)
    if spare:
        raise InputError(
            f"ends after {spare:,} bytes; the file is cut off, or not all of its rows have "
            f"dimension {d}",
            at=Place(file.location, row=n),
            kind="damaged",
        )
    return RawPart(file, (n, d), np.dtype(dtype), prefix=4)


def open_bin(file: Entry, selection: Selection, dtype: str) -> Part:
    """A uint32 n and d, then the values. In ground truth, float32 distances follow int32 ids."""
    refuse_ids(selection, file.location)
    shape = _header(file, "<II")
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    distances = dtype == "<i4" and file.size - 8 == 2 * size
    check_size(shape, size, size if distances else file.size - 8)
    return RawPart(file, shape, np.dtype(dtype), offset=8)


def open_npy(file: Entry, selection: Selection) -> Part:
    refuse_ids(selection, file.location)
    head = file.location.read_bytes(0, MAX_NPY_HEADER + 12)
    if head.startswith(b"\x80"):
        raise InputError(_PICKLED, _SAVE_NUMBERS)
    header = npy_header(head, file.size)
    header.refuse_pickle()
    stored_type(header.dtype, file.location)
    return RawPart.from_npy(file, header, 0)


def npy_header(head: bytes, size: int) -> NpyHeader:
    """From the first bytes of a .npy of `size` bytes."""
    stream, npy = io.BytesIO(head), np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    read = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
    shape, by_column, dtype = read(stream, max_header_size=MAX_NPY_HEADER)
    if shape and not dtype.hasobject:
        rows = (shape[0], math.prod(shape[1:]))
        check_size(rows, math.prod(shape) * dtype.itemsize, size - stream.tell())
    return NpyHeader(shape, by_column, dtype, stream.tell())


def check_size(shape: tuple[int, ...], claimed: int, held: int) -> None:
    if claimed != held:
        cause = "is cut off" if claimed > held else "has more after them"
        raise InputError(
            f"its header claims {shape[0]:,} rows of {shape[1]:,} values, which take {claimed:,} "
            f"bytes, and it holds {held:,}; it {cause}, or is not what its name says",
            kind="damaged",
        )


def _header(file: Entry, layout: str) -> tuple[int, ...]:
    head = file.location.read_bytes(0, struct.calcsize(layout))
    if len(head) < struct.calcsize(layout):
        raise InputError("is cut off within its header", kind="damaged")
    return struct.unpack(layout, head)
