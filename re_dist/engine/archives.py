"""Named arrays in an .npz, whose checksums reveal damage; and the folders of rows' state."""

import functools
import io
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.common.heartbeat import beat
from re_dist.errors import JobError
from re_dist.io.formats.raw import MAX_NPY_HEADER, npy_header
from re_dist.io.storage import Inaccessible, Location
from re_dist.io.storage.failures import is_storage_error

PART_BYTES = 16 << 20  # of state in a file; larger takes fewer requests, and more memory
_WHOLE_BYTES = 20 << 20  # a smaller file goes in one piece; more takes fewer requests, and memory

Span = tuple[int, int]


class Damaged(JobError):
    """Its message is the file."""

    KIND = "damaged"


@dataclass(frozen=True)
class Marker:
    """A file with random content. Whoever reads it there has the driver's storage, not a copy."""

    file: Location
    content: bytes

    def seen(self) -> bool:
        return _seen(self)


@functools.lru_cache(maxsize=8)
def _seen(marker: Marker) -> bool:
    try:
        return marker.file.read_bytes() == marker.content
    except (Inaccessible, JobError):
        return False


@dataclass(frozen=True)
class StateFolder:
    """The state of rows, a file for each span. Workers that see `marker` use it themselves."""

    folder: Location
    marker: Marker

    def write(self, span: Span, state: Arrays) -> None:
        write_arrays(self._file(span), state)

    def read(self, span: Span) -> Arrays:
        return read_arrays(self._file(span))

    def _file(self, span: Span) -> Location:
        return self.folder / f"rows-{span[0]}-{span[1]}.npz"


def write_arrays(file: Location, arrays: Mapping[str, Any]) -> None:
    if sum(np.asarray(array).nbytes for array in arrays.values()) > _WHOLE_BYTES:
        with file.writing() as sink:
            np.savez(sink, **arrays)
    else:
        np.savez(buffer := io.BytesIO(), **arrays)
        file.write_bytes(buffer.getvalue())
    beat()


def read_arrays(file: Location) -> Arrays:
    """Of a large file, little is held beside the arrays."""

    def stream() -> Arrays:
        with file.open() as source:
            return unpack(source, file)

    try:
        data = file.read_bytes(0, _WHOLE_BYTES)
        if len(data) < _WHOLE_BYTES:
            return unpack(io.BytesIO(data), file)
        del data
        return file.attempt(stream)
    except Inaccessible:
        if file.entry() is not None:  # it is whole, for all that is known, and must not be deleted
            raise
        raise Damaged(str(file)) from None


def unpack(source: IO[bytes], file: Location) -> Arrays:
    try:
        with zipfile.ZipFile(source) as archive:
            members = archive.infolist()
            # Damage to the directory can hide members, and no checksum covers that.
            source.seek(-12, io.SEEK_END)
            if len(members) != int.from_bytes(source.read(2), "little"):
                raise ValueError
            return {each.filename.removesuffix(".npy"): _member(archive, each) for each in members}
    except (Inaccessible, JobError, MemoryError):
        raise
    except Exception as error:  # on damaged bytes, zipfile and NumPy raise errors of every type
        if is_storage_error(error):
            raise
        raise Damaged(str(file)) from None


def _member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """Its checksum is known only at its end, so its header must first agree with its size."""
    with archive.open(member) as stream:
        npy_header(stream.read(MAX_NPY_HEADER), member.file_size)
    with archive.open(member) as stream:  # after a seek, newer Pythons check no checksum
        array = np.lib.format.read_array(stream)
        if stream.read(1):
            raise ValueError
    beat()
    return array
