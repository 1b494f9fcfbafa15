"""`Location`: a file or a folder on a disk, on S3 or on GCS."""

from __future__ import annotations

import os
import re
import shutil
import stat
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import unquote

from re_dist.errors import InputError
from re_dist.io.storage import disk
from re_dist.io.storage.failures import Inaccessible, explain, is_storage_error
from re_dist.io.storage.stores import Login, Options, connect, parse_uri

if TYPE_CHECKING:
    import pyarrow as pa

T = TypeVar("T")

RETRY_PAUSES = (0.2, 1.0, 3.0, 8.0)
"""Seconds before each new attempt, after the store's own client has given up."""

_LARGEST_SERVER_COPY = 4 << 30  # S3 copies at most 5 GB in one request


@dataclass(frozen=True)
class Entry:
    """A stored file. `modified` is in seconds since the epoch, by the store's clock."""

    location: Location
    size: int
    modified: float


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path, or "bucket/key" under a scheme. It pickles, and prints no credential.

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
            raise InputError(f"{text!r} is not a path")
        match = re.match(r"([A-Za-z][A-Za-z0-9+.-]+)://(.*)", text, re.DOTALL)
        if match is None:
            return cls("file", os.path.abspath(os.path.expanduser(text)))
        scheme = {"s3a": "s3", "gcs": "gs"}.get(match[1].lower(), match[1].lower())
        if scheme == "file":
            return cls("file", os.path.abspath(unquote(match[2].removeprefix("localhost"))))
        if scheme not in ("s3", "gs"):
            raise InputError(f"{scheme}:// is not supported; give a path, s3:// or gs://")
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

    def exists(self) -> bool:
        """Whether a file or a folder is here."""
        return self._look() is not None

    def is_folder(self) -> bool:
        return self._look() == "folder"

    def entry(self) -> Entry | None:
        """The file that is here, if any."""
        found = self._look()
        return found if isinstance(found, Entry) else None

    def list(self, *, recursive: bool = False) -> tuple[Location, ...]:
        """This folder's files and folders, or all files below it, by name; none if it is absent."""
        if recursive:
            return tuple(entry.location for entry in self.entries())
        if self.is_local:
            names = self.attempt(lambda: os.listdir(self.path)) if self.is_folder() else []
        else:
            names = [info.base_name for info in self._select(recursive=False)]
        return tuple(self / name for name in sorted(set(names)))

    def entries(self) -> tuple[Entry, ...]:
        """All files below this folder, by name, with their sizes."""
        if self.is_local:
            found = self.attempt(lambda: _walk(self, frozenset()))
        else:
            found = [self._entry(info) for info in self._select(recursive=True) if info.is_file]
        return tuple(sorted(found, key=lambda entry: entry.location.path))

    def open(self) -> pa.NativeFile:
        """A seekable file. Open and read it inside `attempt`."""
        import pyarrow as pa

        if self.is_local:
            return pa.OSFile(os.fsencode(self.path))
        return self._store().open_input_file(self.path)

    def read_bytes(self, start: int = 0, stop: int | None = None) -> bytes:
        """The whole file, or as much of a range as it holds."""

        def read() -> bytes:
            with self.open() as file:
                end = file.size() if stop is None else min(stop, file.size())
                return file.read_at(end - start, start) if end > start else b""

        return self.attempt(read)

    def write_bytes(self, data: bytes | memoryview) -> None:
        """Replace the file in one step, making its folder if need be."""

        def write() -> None:
            if self.is_local:
                disk.write_atomically(Path(self.path), data)
                return
            with self._store().open_output_stream(self.path, compression=None) as stream:
                stream.write(data)

        self.attempt(write)

    def copy_to(self, target: Location) -> None:
        """Copy this file in bounded memory. A failure may leave part of `target`."""

        def copy() -> None:
            if target.is_local:
                os.makedirs(target.parent.path, exist_ok=True)
            with (
                self.open() as source,
                open(target.path, "wb")
                if target.is_local
                else target._store().open_output_stream(target.path, compression=None) as sink,
            ):
                shutil.copyfileobj(source, sink, 16 << 20)

        (self if target.is_local else target).attempt(copy)

    def move_to(self, target: Location) -> None:
        """Rename this file within its disk or store, replacing `target`."""

        def move() -> None:
            if self.is_local:
                os.makedirs(target.parent.path, exist_ok=True)
                os.replace(self.path, target.path)
                disk.flush(target.parent.path)
            elif self._store().get_file_info(self.path).size > _LARGEST_SERVER_COPY:
                self.copy_to(target)
            else:
                self._store().copy_file(self.path, target.path)

        if not self.is_local and self.entry() is None:
            raise Inaccessible(f"{self}: no such file")
        target.attempt(move)
        self.delete()

    def delete(self) -> None:
        """Remove this file, if it is there."""

        def delete() -> None:
            with suppress(FileNotFoundError):
                (os.unlink if self.is_local else self._store().delete_file)(self.path)

        self.attempt(delete)

    def delete_tree(self) -> None:
        """Remove this folder and all below it, if it is there."""

        def delete() -> None:
            with suppress(FileNotFoundError):
                (shutil.rmtree if self.is_local else self._store().delete_dir)(self.path)

        self.attempt(delete)

    def attempt(self, action: Callable[[], T]) -> T:
        """Run `action` on this location, again if its failure may pass, and word that failure."""
        pauses = iter(RETRY_PAUSES)
        while True:
            try:
                return action()
            except OSError as error:
                if not is_storage_error(error):
                    raise
                failure, may_pass = explain(error, self, self.login)
            pause = next(pauses, None) if may_pass else None
            if pause is None:
                # Raised out here, so that no traceback shows the store's unfiltered words.
                raise failure
            time.sleep(pause)

    def _look(self) -> Entry | str | None:
        def look() -> Entry | str | None:
            if not self.is_local:
                info = self._store().get_file_info(self.path)
                if info.type.name == "Directory":
                    return "folder"
                return self._entry(info) if info.is_file else None
            try:
                status = os.stat(self.path)
            except (FileNotFoundError, NotADirectoryError):
                return None
            if stat.S_ISREG(status.st_mode):
                return Entry(self, status.st_size, status.st_mtime)
            return "folder" if stat.S_ISDIR(status.st_mode) else "special"

        return self.attempt(look)

    def _select(self, *, recursive: bool) -> Any:
        from pyarrow.fs import FileSelector

        # pyarrow follows the store's continuation tokens through all pages.
        selector = FileSelector(self.path, allow_not_found=True, recursive=recursive)
        return self.attempt(lambda: self._store().get_file_info(selector))

    def _entry(self, info: Any) -> Entry:
        return Entry(replace(self, path=info.path), info.size, (info.mtime_ns or 0) / 1e9)

    def _store(self) -> Any:
        return connect(self.scheme, self.path.split("/")[0], self.options, self.login)


def _walk(folder: Location, above: frozenset[str]) -> list[Entry]:
    """Follows links, as data caches are made of them, but not round a loop."""
    real = os.path.realpath(folder.path)
    found: list[Entry] = []
    for child in () if real in above else folder.list():
        entry = child.entry()
        found += [entry] if entry else _walk(child, above | {real})
    return found
