"""Reading an object in few, large and concurrent requests, none of which asks for its size."""

import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from re_dist.io.storage.concurrency import concurrently
from re_dist.io.storage.failures import changed
from re_dist.io.storage.protocol import NO_ANSWER, Client, Object, StoreError
from re_dist.io.storage.store import Store

Span = tuple[int, int]

REQUEST_BYTES = 4 << 20  # a longer range is cut up; less is more concurrent, in more requests
GAP_BYTES = 512 << 10  # nearer ranges are read as one; more saves requests, and wastes bytes
LEAST_AHEAD, MOST_AHEAD = 64 << 10, 16 << 20
"""Bytes that a file fetches after a seek, and once it has been read in order for a while."""
_COPIED_BYTES = 1 << 20  # from a connection at once; more take fewer calls, and more memory
_BEYOND_THE_END = 416


def read_bytes(store: Store, path: str, start: int, stop: int | None) -> bytes:
    """As much of a range as the object holds. The first reply tells its size."""
    head = bytearray(REQUEST_BYTES if stop is None else max(0, min(stop - start, REQUEST_BYTES)))
    size, stamp = _get(store, path, start, memoryview(head)) if head else (0, "")
    count = max(0, min(size, size if stop is None else stop) - start)
    if count <= len(head):
        return bytes(memoryview(head)[:count])
    whole = io.BytesIO()  # which gives up its content without a copy
    whole.write(head)
    whole.seek(count - 1)
    whole.write(b"\0")
    with whole.getbuffer() as view:
        read_into(store, Object(path, size, 0, stamp), [(start + len(head), view[len(head) :])])
    return whole.getvalue()


def read_into(store: Store, file: Object, pieces: Sequence[tuple[int, Any]]) -> None:
    """Fill each buffer from its offset, unless the object has changed."""
    views = [(at, memoryview(buffer).cast("B")) for at, buffer in pieces if len(buffer)]
    cuts = [
        (at + cut, view[cut : cut + REQUEST_BYTES])
        for at, view in sorted(views, key=lambda piece: piece[0])
        for cut in range(0, len(view), REQUEST_BYTES)
    ]

    def fetch(group: list[tuple[int, memoryview]]) -> None:
        start, stop = group[0][0], max(at + len(view) for at, view in group)
        if stop > file.size:
            raise EOFError("it ends early")
        joint = group[0][1] if len(group) == 1 else memoryview(bytearray(stop - start))
        size, stamp = _get(store, file.path, start, joint)
        if size != file.size or (stamp and file.stamp and stamp != file.stamp):
            raise changed(store.name(file.path))
        for at, view in group if len(group) > 1 else ():
            view[:] = joint[at - start : at - start + len(view)]

    concurrently(fetch, _near(cuts))


class RemoteFile(io.RawIOBase):
    """An object of a known size as a seekable file, which fetches ahead of reads in order."""

    def __init__(self, store: Store, file: Object) -> None:
        self._store, self._file, self._size = store, file, file.size
        self._at = self._ahead = 0
        self._expected: list[tuple[int, bytearray]] = []
        self._window = (-1, bytearray())

    def expect(self, spans: Iterable[Span]) -> None:
        """Fetch these ranges together, in place of the last ones, for reads that will follow."""
        self._expected = []
        inside = [(max(start, 0), min(stop, self._size)) for start, stop in spans]
        pieces = [(start, bytearray(stop - start)) for start, stop in inside if start < stop]
        read_into(self._store, self._file, pieces)
        self._expected = pieces

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (at := offset + (0, self._at, self._size)[whence]) < 0:
            raise ValueError("a place before its start")
        self._at = at
        return at

    def read(self, count: int = -1) -> bytes:
        left = max(self._size - self._at, 0)
        self.readinto(buffer := bytearray(left if count < 0 else min(count, left)))
        return bytes(buffer)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")[: max(self._size - self._at, 0)]
        count = len(view)
        while view:
            start, held = self._holding(len(view))
            piece = memoryview(held)[self._at - start :][: len(view)]
            view[: len(piece)] = piece
            view, self._at = view[len(piece) :], self._at + len(piece)
        return count

    def close(self) -> None:
        self._expected, self._window = [], (-1, bytearray())
        super().close()

    def _holding(self, wanted: int) -> tuple[int, bytearray]:
        """Bytes that include the next one, and their offset."""
        for start, held in (self._window, *self._expected):
            if start <= self._at < start + len(held):
                return start, held
        in_order = 0 <= self._at - self._window[0] - len(self._window[1]) <= self._ahead
        self._ahead = min(max(4 * self._ahead * in_order, LEAST_AHEAD, wanted), MOST_AHEAD)
        # Formats that end in an index are read backwards from there.
        start = min(self._at, max(self._size - LEAST_AHEAD, 0))
        held = bytearray(min(self._ahead, self._size - start))
        read_into(self._store, self._file, [(start, held)])
        self._window = start, held
        return self._window


def _near(pieces: list[tuple[int, memoryview]]) -> Iterator[list[tuple[int, memoryview]]]:
    """Ascending pieces, in groups that are each worth one request."""
    group: list[tuple[int, memoryview]] = []
    end = 0
    for at, view in pieces:
        if group and (at - end > GAP_BYTES or at + len(view) - group[0][0] > REQUEST_BYTES):
            yield group
            group = []
        group.append((at, view))
        end = max(end, at + len(view))
    if group:
        yield group


def _get(store: Store, path: str, start: int, view: memoryview) -> tuple[int, str]:
    """Fill `view`, or as much of it as the object holds. Gives the object's size and stamp."""

    def get(client: Client) -> tuple[int, str]:
        try:
            with client.get(path, start, start + len(view)) as (size, stamp, at, read):
                stop = min(size, start + len(view))
                while at < stop:
                    end = start if at < start else stop  # a server may ignore the range
                    if not (data := read(min(end - at, _COPIED_BYTES))):
                        raise StoreError(NO_ANSWER, "", "the reply broke off")
                    if at >= start:
                        view[at - start : at - start + len(data)] = data
                    at += len(data)
                return size, stamp
        except StoreError as error:
            if error.status == _BEYOND_THE_END:
                return 0, ""
            raise

    return store.ask(path, get)
