"""Writing a file of any size in bounded memory, so that it appears whole or not at all."""

import io
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, cast

import xxhash

from re_dist.io.storage import disk
from re_dist.io.storage.checksums import Checksum
from re_dist.io.storage.concurrency import concurrently
from re_dist.io.storage.failures import Missing, TransientError, explain
from re_dist.io.storage.protocol import Client, CopiedUpload, Part, Upload
from re_dist.io.storage.store import Store

PART_BYTES = 16 << 20  # the first parts, which are held in memory; more take fewer requests
PARTS_A_SIZE = 1000  # before parts double, so that S3's 10,000 hold more than its 5 TiB
MOST_DOUBLINGS = 8  # since S3 takes at most 5 GiB in a part


class Sink(io.RawIOBase):
    """A file that is written from start to end. It remembers a `failure` that a library hides."""

    def __init__(self, write: Callable[[memoryview], object], disk_name: object) -> None:
        self._write, self._disk_name = write, disk_name
        self._count, self._hash = 0, xxhash.xxh3_64()
        self.failure: Exception | None = None

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._count

    def checksum(self) -> Checksum:
        return Checksum(self._count, self._hash.hexdigest())

    def write(self, data: Any) -> int:
        if self.failure is not None:
            raise self.failure
        view = memoryview(data)
        try:
            if view.nbytes:
                with _worded(self._disk_name):
                    self._write(view.cast("B"))
                self._hash.update(view.cast("B"))
        except Exception as error:
            self.failure = error
            raise
        self._count += view.nbytes
        return view.nbytes

    @contextmanager
    def watched(self) -> Iterator["Sink"]:
        try:
            yield self
        except Exception:
            if self.failure is None:
                raise
        if self.failure is not None:
            raise self.failure


@contextmanager
def to_disk(path: str) -> Iterator[Sink]:
    with ExitStack() as stack:
        with _worded(path):
            temporary = stack.enter_context(disk.replacing(Path(path)))
            file = temporary.open("wb")
            stack.callback(_discard, file)
        with Sink(file.write, path).watched() as sink:
            yield sink
        with _worded(path):
            file.close()
            stack.close()


@contextmanager
def to_store(store: Store, path: str) -> Iterator[Sink]:
    with ExitStack() as stack:
        parts = _Parts(store, path, stack)
        with Sink(parts.write, tempfile.gettempdir()).watched() as sink:
            yield sink
        with _worded(tempfile.gettempdir()):
            parts.finish()


def part_bytes(number: int) -> int:
    return PART_BYTES << min((number - 1) // PARTS_A_SIZE, MOST_DOUBLINGS)


def copy_within(store: Store, source: str, size: int, target: str) -> None:
    """No byte passes through this process."""
    whole = store.ask(source, lambda client: client.COPIED_WHOLE)
    if size <= whole:
        store.ask(target, lambda client: client.copy(source, target))
        return
    starts = [0]
    while starts[-1] < size:
        starts.append(min(size, starts[-1] + max(int(whole), part_bytes(len(starts)))))
    with _upload(store, target, lambda: size) as upload:

        def copy(number: int) -> None:
            span = starts[number - 1], starts[number]
            store.ask(target, lambda _: cast(CopiedUpload, upload).copy(number, source, *span))

        concurrently(copy, range(1, len(starts)))


class _Parts:
    """Cuts a stream into parts, and sends some while the next is filled."""

    def __init__(self, store: Store, path: str, stack: ExitStack) -> None:
        self._store, self._path, self._stack = store, path, stack
        self._upload: Upload | None = None
        self._sending: deque[Future[None]] = deque()
        self._number, self._offset = 1, 0
        self._file: IO[bytes] = io.BytesIO()
        stack.callback(lambda: _discard(self._file))

    def write(self, view: memoryview) -> None:
        while view:
            if self._file.tell() == part_bytes(self._number):
                self._send(last=False)
            count = self._file.write(view[: part_bytes(self._number) - self._file.tell()])
            view = view[count:]

    def finish(self) -> None:
        if self._upload is None:
            data = cast(io.BytesIO, self._file).getvalue()
            self._store.ask(self._path, lambda client: client.put(self._path, data))
        else:
            self._send(last=True)

    def _send(self, *, last: bool) -> None:
        if self._upload is None:
            opened = _upload(self._store, self._path, lambda: self._offset)
            self._upload = self._stack.enter_context(opened)
            self._pool = ThreadPoolExecutor(self._upload.AT_ONCE, "re-dist upload")
            self._stack.callback(self._pool.shutdown)
        self._file.flush()
        self._await(self._upload.AT_ONCE - 1)
        part = Part(self._number, self._offset, self._file.tell(), self._file, last)
        self._sending.append(self._pool.submit(self._deliver, self._upload, part))
        self._number, self._offset = self._number + 1, self._offset + part.size
        small = last or part_bytes(self._number) == PART_BYTES
        self._file = io.BytesIO() if small else tempfile.TemporaryFile()  # noqa: SIM115
        if last:
            self._await(0)

    def _await(self, left: int) -> None:
        while len(self._sending) > left:
            self._sending.popleft().result()

    def _deliver(self, upload: Upload, part: Part) -> None:
        with part.file:
            if part.last:
                _conclude(
                    self._store, self._path, part.offset + part.size, lambda: upload.send(part)
                )
            else:
                self._store.ask(self._path, lambda _: upload.send(part))


@contextmanager
def _upload(store: Store, path: str, size: Callable[[], int]) -> Iterator[Upload]:
    """An upload that is finished when the block ends well, and else aborted."""
    upload = store.ask(path, lambda client: client.begin(path))
    try:
        yield upload
        _conclude(store, path, size(), upload.finish)
    except BaseException as error:
        store.abort(path, upload)
        if isinstance(error, Missing):
            raise TransientError("the store dropped its upload", at=store.name(path)) from None
        raise


def _conclude(store: Store, path: str, size: int, request: Callable[[], None]) -> None:
    """If the reply to an upload's last request is lost, the next attempt finds no upload."""
    attempts = 0

    def attempt(_: Client) -> None:
        nonlocal attempts
        attempts += 1
        request()

    try:
        store.ask(path, attempt)
    except Missing:
        if attempts == 1 or (found := store.head(path)) is None or found.size != size:
            raise


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # closing writes what is left, and a full disk is still full
        file.close()


@contextmanager
def _worded(where: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise explain(error, where) from None
