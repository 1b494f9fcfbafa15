"""What an object store's client offers. Paths are "bucket/key". No method tries twice."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import IO, NamedTuple, Protocol

CONNECT_SECONDS, SILENT_SECONDS = 10.0, 60.0
"""A request fails after so long without a connection, or without a byte. Less gives up sooner."""
CONNECTIONS = 32  # of one process; more hide more latency, and may be throttled
NO_ANSWER = 0
"""The status of a request whose connection failed, broke off or fell silent."""
ABSENT = ""
"""The stamp of a file that is not there."""


class StoreError(Exception):
    """A failed request, with its HTTP status and the store's own code for the cause."""

    def __init__(self, status: int, code: str = "", message: str = "") -> None:
        super().__init__(status, code, message)
        self.status, self.code, self.message = status, code, message


class Object(NamedTuple):
    """A `stamp` changes whenever the content does. It is S3's ETag, or GCS's generation."""

    path: str
    size: int
    modified: float
    stamp: str


class Page(NamedTuple):
    """Part of a listing. `folders` end in a slash, and `token` asks for the next page."""

    objects: list[Object]
    folders: list[str]
    token: str | None


class Download(NamedTuple):
    """The whole object's `size` and `stamp`, and `read(count)` for the bytes from `start` on."""

    size: int
    stamp: str
    start: int
    read: Callable[[int], bytes]

    @classmethod
    def of(
        cls, span: str | None, length: int, stamp: str, read: Callable[[int], bytes]
    ) -> "Download":
        """From Content-Range, which a server that sends the whole object leaves out."""
        if not span:
            return cls(length, stamp, 0, read)
        return cls(int(span.rpartition("/")[2]), stamp, int(span.split()[1].split("-")[0]), read)


class Part(NamedTuple):
    """`size` bytes of an upload from `offset` on, which are all that `file` holds."""

    number: int  # from 1
    offset: int
    size: int
    file: IO[bytes]
    last: bool


class Upload(Protocol):
    """An object on its way, which no reader sees. Any call may be repeated after a failure."""

    AT_ONCE: int

    def send(self, part: Part) -> None: ...

    def finish(self) -> None: ...

    def abort(self) -> None: ...


class CopiedUpload(Upload, Protocol):
    def copy(self, number: int, source: str, start: int, stop: int) -> None:
        """Take a part from another object, within the store."""


class Client(Protocol):
    """Shared by all threads. Every failure is a `StoreError`."""

    COPIED_WHOLE: float
    """The bytes up to which `copy` serves. Beyond that, uploads are `CopiedUpload`s."""

    def head(self, path: str) -> Object: ...

    def get(self, path: str, start: int, stop: int) -> AbstractContextManager[Download]: ...

    def page(self, prefix: str, token: str | None, *, recursive: bool, most: int) -> Page: ...

    def put(self, path: str, data: bytes, stamp: str | None = None) -> str:
        """Gives the new stamp. With a `stamp`, the object must have it, or be `ABSENT`."""

    def delete(self, path: str, stamp: str | None = None) -> None: ...

    def copy(self, source: str, target: str) -> None: ...

    def begin(self, path: str) -> Upload: ...

    def unfinished(self, prefix: str) -> Iterator[tuple[str, Upload]]:
        """The open uploads whose paths begin so, if the store charges for them."""


def split(path: str) -> tuple[str, str]:
    bucket, _, key = path.partition("/")
    return bucket, key
