"""Named arrays in an .npz, whose checksums reveal damage; and the folders of rows' state."""

import functools
import io
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from re_dist.core.arrays import Arrays
from re_dist.core.heartbeat import beat
from re_dist.errors import JobError
from re_dist.io.storage import Inaccessible, Location

PART_BYTES = 16 << 20  # of state in a file; larger takes fewer requests, and more memory
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, NotImplementedError)

Span = tuple[int, int]


class Damaged(JobError):
    """Its message is the file."""


@dataclass(frozen=True)
class Marker:
    """A file with random content. Whoever reads it there has the driver's storage, not a twin."""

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
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    file.write_bytes(buffer.getbuffer())
    beat()


def read_arrays(file: Location) -> Arrays:
    try:
        data = file.read_bytes()
    except Inaccessible:
        if file.entry() is not None:  # it is whole, for all that is known, and must not be deleted
            raise
        raise Damaged(str(file)) from None
    beat()
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = archive.namelist()
            # Damage to the directory can hide members, and no checksum covers that.
            if len(names) != int.from_bytes(data[-12:-10], "little"):
                raise ValueError
            # Reading a whole member checks its sum before NumPy believes its header.
            return {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name))) for name in names
            }
    except (*_DAMAGE, OSError, RuntimeError):
        raise Damaged(str(file)) from None
