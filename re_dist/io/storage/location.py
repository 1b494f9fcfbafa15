"""`Location`: a file or a folder on a disk, on S3 or on GCS."""

from __future__ import annotations

import io
import os
import pickle
import re
import shutil
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import unquote

from re_dist.common.heartbeat import beat
from re_dist.errors import BadSetting
from re_dist.io.storage import disk, downloads, uploads
from re_dist.io.storage.checksums import Checksum, checksum_of
from re_dist.io.storage.concurrency import concurrently
from re_dist.io.storage.failures import Changed, Missing, changed
from re_dist.io.storage.protocol import ABSENT, Object
from re_dist.io.storage.retries import retried
from re_dist.io.storage.store import Store
from re_dist.io.storage.uris import Login, Options, endpoint_of, parse_uri

if TYPE_CHECKING:
    import pyarrow as pa

T = TypeVar("T")

COPIED_BYTES = 32 << 20  # at once; more make more requests together, and take more memory
_CACHED_BYTES = 2 << 20  # of a local file at once; more take fewer calls, and leave the CPU's cache
_READ_AHEAD = 128 << 10  # bytes; Linux cuts a longer request short


@dataclass(frozen=True)
class Entry:
    """A stored file. `modified` is in seconds since the epoch, by the store's clock.

    Reads through it ask nothing first, and raise `Changed` if its size or its `stamp` has
    changed. That is its ETag on S3, its generation on GCS, and its time on a disk.
    """

    location: Location
    size: int
    modified: float
    stamp: str = ""

    def open(self) -> pa.NativeFile:
        """A seekable file. Open and read it inside `location.attempt`."""
        import pyarrow as pa

        if not self.location.is_local:
            return pa.PythonFile(self.remote_file(), "r")
        stream = pa.OSFile(os.fsencode(self.location.path))
        status = os.fstat(stream.fileno())
        if not self._is(status.st_size, str(status.st_mtime_ns)):
            stream.close()
            raise changed(self.location)
        return stream

    def read_ahead(self) -> None:
        """Ask the system to bring a local file into its cache."""
        with suppress(OSError, AttributeError), open(self.location.path, "rb") as file:
            for at in range(0, self.size, _READ_AHEAD):
                os.posix_fadvise(file.fileno(), at, _READ_AHEAD, os.POSIX_FADV_WILLNEED)

    def remote_file(self) -> downloads.RemoteFile:
        return downloads.RemoteFile(self.location._store, self._object)

    def read_into(self, pieces: Sequence[tuple[int, Any]]) -> None:
        """Fill each flat buffer of bytes from its offset. Raises EOFError beyond the end."""

        def read() -> None:
            with self.open() as stream:
                for at, buffer in pieces:
                    stream.seek(at)
                    if len(buffer) and stream.readinto(buffer) != len(buffer):
                        raise EOFError("it ends early")

        if self.location.is_local:
            self.location.attempt(read)
        else:
            downloads.read_into(self.location._store, self._object, pieces)

    def pieces(self, span: slice = slice(None)) -> Iterator[memoryview]:
        """The file's bytes, in one buffer that is filled again and again."""
        start, stop, _ = span.indices(self.size)
        most = _CACHED_BYTES if self.location.is_local else COPIED_BYTES
        buffer = memoryview(bytearray(min(stop - start, most)))
        for at in range(start, stop, most):
            self.read_into([(at, piece := buffer[: stop - at])])
            beat()
            yield piece

    def checksum(self, span: slice = slice(None)) -> Checksum:
        return checksum_of(self.pieces(span))

    def check(self) -> None:
        """Raise unless the file is still there, and unchanged."""
        if (now := self.location.entry()) is None:
            raise Missing("no such file or folder", at=self.location)
        if not self._is(now.size, now.stamp):
            raise changed(self.location)

    def _is(self, size: int, stamp: str) -> bool:
        return size == self.size and self.stamp in (stamp, "")

    @property
    def _object(self) -> Object:
        return Object(self.location.path, self.size, self.modified, self.stamp)


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path, or "bucket/key" under a scheme. It prints no credential.

    Its pickle carries the login to the workers, so one that is kept must be `logged_out`.

    Methods retry what may pass, and then raise `Inaccessible` or `JobError`.
    """

    scheme: str
    path: str
    options: Options = ()
    login: Login = field(default=(), compare=False)

    @classmethod
    def parse(cls, uri: str | os.PathLike[str] | Location) -> Location:
        if isinstance(uri, Location):
            return uri
        text = os.fsdecode(uri)
        if not text or "\0" in text:
            raise BadSetting(f"{text!r} is not a path")
        match = re.match(r"([A-Za-z][A-Za-z0-9+.-]+)://(.*)", text, re.DOTALL)
        if match is None:
            if collapsed := re.search(r"(?:^|/)(s3a?|gs|gcs):(?:/|$)", text, re.IGNORECASE):
                raise BadSetting(
                    f"a path with a folder named {collapsed[1]}: is what pathlib and os.path make "
                    "of a URL",
                    f"give {collapsed[1]}://bucket/path as a string",
                )
            return cls("file", os.path.abspath(os.path.expanduser(text)))
        scheme = {"s3a": "s3", "gcs": "gs"}.get(match[1].lower(), match[1].lower())
        if scheme == "file":
            return cls("file", os.path.abspath(unquote(match[2].removeprefix("localhost"))))
        if scheme not in ("s3", "gs"):
            raise BadSetting(f"{scheme}:// is not supported", "give a path, s3:// or gs://")
        return cls(scheme, *parse_uri(scheme, match[2]))

    def __str__(self) -> str:
        return self.path if self.is_local else f"{self.scheme}://{self.path}"

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __truediv__(self, name: str) -> Location:
        return replace(self, path=f"{self.path.rstrip('/')}/{name}")

    @property
    def is_local(self) -> bool:
        return self.scheme == "file"

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    @property
    def parent(self) -> Location:
        return replace(self, path=os.path.dirname(self.path))

    def is_same(self, other: Location) -> bool:
        """Whether both name one place. Links lead there, and buckets of one name may differ."""
        if self.is_local and other.is_local:
            return os.path.realpath(self.path) == os.path.realpath(other.path)
        return len({(at.scheme, endpoint_of(at.options), at.path) for at in (self, other)}) == 1

    def exists(self) -> bool:
        """Whether a file or a folder is here."""
        if self.is_local:
            return self._status() is not None
        return any(concurrently(lambda look: look(), (self.entry, self.is_folder)))

    def is_folder(self) -> bool:
        if self.is_local:
            return (status := self._status()) is not None and stat.S_ISDIR(status.st_mode)
        return self._store.is_folder(self.path)

    def entry(self) -> Entry | None:
        """The file that is here, if any."""
        if not self.is_local:
            return None if (found := self._store.head(self.path)) is None else self._entry(found)
        if (status := self._status()) is None or not stat.S_ISREG(status.st_mode):
            return None
        return Entry(self, status.st_size, status.st_mtime, str(status.st_mtime_ns))

    def list(self, *, recursive: bool = False) -> tuple[Location, ...]:
        """This folder's files and folders, or all files below it, by name; none if it is absent."""
        if recursive:
            return tuple(entry.location for entry in self.entries())
        if not self.is_local:
            return tuple(self / name for name in sorted(self._store.names(self.path)))
        names = self.attempt(lambda: os.listdir(self.path)) if self.is_folder() else []
        return tuple(self / name for name in sorted(names))

    def entries(self) -> tuple[Entry, ...]:
        """All files below this folder, by name, with their sizes."""
        if self.is_local:
            found = self.attempt(lambda: _walk(self, frozenset()))
        else:
            objects = self._store.objects(self.path)
            found = [self._entry(each) for each in objects if not each.path.endswith("/")]
        return tuple(sorted(found, key=lambda entry: entry.location.path))

    def open(self) -> pa.NativeFile:
        """A seekable file. Open and read it inside `attempt`. `Entry.open` saves a request."""
        import pyarrow as pa

        return pa.OSFile(os.fsencode(self.path)) if self.is_local else self._file().open()

    def read_bytes(self, start: int = 0, stop: int | None = None) -> bytes:
        """The whole file, or as much of a range as it holds."""

        def read() -> bytes:
            with self.open() as file:
                end = file.size() if stop is None else min(stop, file.size())
                return file.read_at(end - start, start) if end > start else b""

        if self.is_local:
            return self.attempt(read)
        return downloads.read_bytes(self._store, self.path, start, stop)

    def write_bytes(self, data: bytes | memoryview) -> None:
        """Replace the file in one step, making its folder if need be."""
        if self.is_local:
            self.attempt(lambda: disk.write_atomically(Path(self.path), data))
        else:
            with self.writing() as sink:
                sink.write(data)

    def stamp(self) -> str:
        return entry.stamp if (entry := self.entry()) else ABSENT

    def swap(self, data: bytes, stamp: str) -> str | None:
        """Replace the file if it still has this stamp, and give its new one; otherwise None.

        A store does that in one request. On a disk, the caller must hold a lock. None may also
        mean that the write was made, and repeated because its reply was lost.
        """
        if not self.is_local:
            # S3 says that a file which has gone is missing. For a new one, that means its bucket.
            with suppress(Changed) if stamp == ABSENT else suppress(Changed, Missing):
                return self._store.ask(self.path, lambda store: store.put(self.path, data, stamp))
        elif self.stamp() == stamp:
            self.write_bytes(data)
            return self.stamp()
        return None

    def writing(self) -> AbstractContextManager[uploads.Sink]:
        """A file to write in order, of any size. It replaces this one if the block ends well."""
        if self.is_local:
            return uploads.to_disk(self.path)
        return uploads.to_store(self._store, self.path)

    def copy_to(self, target: Location) -> None:
        """Replace `target` in one step, in bounded memory, or within the store that has both."""
        file = self._file()
        if not self.is_local and self._store == target._store:
            uploads.copy_within(self._store, self.path, file.size, target.path)
            return
        with target.writing() as sink:
            for piece in file.pieces():
                sink.write(piece)

    def link_to(self, target: Location) -> None:
        """Give this file a second name within its disk or store, replacing `target` in one step."""
        if self.is_local:
            target.attempt(lambda: disk.link(self.path, Path(target.path)))
        else:
            self.copy_to(target)

    def delete(self, stamp: str | None = None) -> None:
        """Remove this file if it is there; in a store, only if it still has a given `stamp`."""
        if not self.is_local:
            self._store.delete(self.path, stamp)
            return
        with suppress(Missing):
            self.attempt(lambda: os.unlink(self.path))

    def delete_tree(self) -> None:
        """Remove this folder and all below it, if it is there."""
        if not self.is_local:
            self._store.delete_tree(self.path)
            return
        with suppress(Missing):
            self.attempt(lambda: shutil.rmtree(self.path))

    def abort_uploads(self, wanted: Callable[[str], bool]) -> None:
        """Drop unfinished uploads below this folder, by their names in it. S3 bills for them."""
        if not self.is_local:
            found = self._store.unfinished(f"{self.path}/")
            chosen = [each for each in found if wanted(each[0][len(self.path) + 1 :])]
            concurrently(lambda each: self._store.abort(*each), chosen)

    def attempt(self, action: Callable[[], T]) -> T:
        """Run `action` on this location, again if its failure may pass, and word that failure."""
        return retried(action, self, self.login)

    @property
    def _store(self) -> Store:
        return Store(self.scheme, self.options, self.login)

    def _status(self) -> os.stat_result | None:
        def look() -> os.stat_result | None:
            with suppress(FileNotFoundError, NotADirectoryError):
                return os.stat(self.path)
            return None

        return self.attempt(look)

    def _file(self) -> Entry:
        if (entry := self.entry()) is None:
            raise Missing("no such file or folder", at=self)
        return entry

    def _entry(self, found: Object) -> Entry:
        return Entry(replace(self, path=found.path), found.size, found.modified, found.stamp)


def logged_out(value: T) -> T:
    """A copy in which no `Location` has a login, for a pickle that leaves the job."""

    class Pickler(pickle.Pickler):
        def reducer_override(self, part: object) -> Any:
            if isinstance(part, Location):
                return Location, (part.scheme, part.path, part.options)
            return NotImplemented

    Pickler(file := io.BytesIO()).dump(value)
    return pickle.loads(file.getvalue())


def _walk(folder: Location, above: frozenset[str]) -> list[Entry]:
    """Follows links, as data caches are made of them, but not round a loop."""
    real = os.path.realpath(folder.path)
    found: list[Entry] = []
    for child in () if real in above else folder.list():
        entry = child.entry()
        found += [entry] if entry else _walk(child, above | {real})
    return found
