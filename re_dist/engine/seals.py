"""Files of a result that lie among the checkpoints, each with its checksum in a file beside it."""

from collections.abc import Iterable
from contextlib import suppress

from re_dist.common.heartbeat import beat
from re_dist.io.storage import Checksum, Location, Missing


def write_sealed(file: Location, chunks: Iterable[bytes | memoryview]) -> Checksum:
    with file.writing() as sink:
        for chunk in chunks:
            sink.write(chunk)
            beat()
    _seal(file).write_bytes(sink.checksum().xxh3.encode())
    return sink.checksum()


def sealed(file: Location) -> Checksum | None:
    """The checksum of a file that an earlier run finished, unless it has been damaged since."""
    with suppress(Missing):
        expected, entry = _seal(file).read_bytes(), file.entry()
        if entry and (found := entry.checksum()).xxh3.encode() == expected:
            return found
    return None


def _seal(file: Location) -> Location:
    return file.parent / f"{file.name}.xxh3"
