"""A file's content as a stream: unpacked, and in UTF-8 if it is text."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from re_dist.common.heartbeat import beat
from re_dist.errors import InputError

MAX_PACKING = 500
"""Times its packed size that a file may unpack to. Tables of numbers reach about 3 to 100."""
UNCHECKED_BYTES = 100 * 10**6
"""So much is unpacked at any ratio. More admit more tables of zeros, and refuse a bomb later."""

README = re.compile(r"((?i:readme|licen[cs]e)|(README|LICEN[CS]E)-[\w-]+)(?i:\.(txt|md|rst|pdf))?")
"""The whole name of a file that describes the data beside it."""

_PIECE_BYTES = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Stream:
    """`file` is seekable. `is_plain` says that the content is the file's own bytes.

    `member` is the name of the file in a .zip, and `head` the first bytes of the content.
    """

    def __init__(self, file: Any, *, text: bool = True) -> None:
        self._file = file
        self.member: str | None = None
        self._size = file.seek(0, io.SEEK_END)
        file.seek(0)
        magic = file.read(10)
        file.seek(0)
        self._source = self._unpacker(magic)(file)
        self.head = self._source.read(4096)
        self._encoding = _wide_encoding(self.head) if text else None
        self.is_plain = self._source is file and self._encoding is None

    def pieces(self, start: int = 0) -> Iterator[bytes]:
        """The content from byte `start` on. Call this once."""
        if self.is_plain:
            self._file.seek(start)
            yield from iter(lambda: self._file.read(_PIECE_BYTES), b"")
            return
        pieces = self._unpacked()
        if self._encoding:
            pieces = map(str.encode, codecs.iterdecode(pieces, self._encoding))
        for piece in pieces:
            if start < len(piece):
                yield piece[max(start, 0) :]
            start -= len(piece)

    def refuse_bomb(self) -> None:
        """Unpack for as long as the ratio is suspect, which is far quicker than parsing as much."""
        for size in itertools.accumulate(map(len, () if self.is_plain else self._unpacked())):
            if size < (self._file.tell() - _PIECE_BYTES // 4) * MAX_PACKING // 4:
                return

    def _unpacked(self) -> Iterator[bytes]:
        piece, size = self.head, 0
        while piece:
            size += len(piece)
            check_packing(size, self._size)
            beat()
            yield piece
            piece = self._source.read(_PIECE_BYTES)

    def _unpacker(self, magic: bytes) -> Callable[[Any], Any]:
        if magic.startswith(b"\x1f\x8b"):
            return lambda file: gzip.GzipFile(fileobj=file, mode="rb")
        if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", magic):
            return bz2.BZ2File
        if magic.startswith(b"\xfd7zXZ"):
            return lzma.LZMAFile
        if re.match(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", magic):
            import pyarrow as pa

            return lambda file: pa.CompressedInputStream(file, "zstd")
        return self._only_member if magic.startswith(b"PK\3\4") else lambda file: file

    def _only_member(self, file: Any) -> Any:
        archive = zipfile.ZipFile(file)
        aside = re.compile(rf"(^|/)(__MACOSX|\.|{README.pattern}$)|/$")
        names = [name for name in archive.namelist() if not aside.search(name.removeprefix("./"))]
        if len(names) != 1:
            raise InputError(
                f"is a .zip of {len(names):,} files {names[:4]}, and only a .zip of one is read",
                "unpack it, and name the files",
            )
        self.member, member = names[0], archive.getinfo(names[0])
        if member.flag_bits & 1:
            raise InputError("is locked with a password", "unpack it first")
        check_packing(member.file_size, self._size)
        return archive.open(member)


def content_of(file: Any, start: int = 0, *, text: bool = True) -> Iterator[bytes]:
    """The pieces of an open file's `Stream`, after which it is closed."""
    with file:
        yield from Stream(file, text=text).pieces(start)


def check_packing(unpacked: int, packed: int) -> None:
    if unpacked > max(UNCHECKED_BYTES, MAX_PACKING * packed):
        raise InputError(
            f"unpacks to over {UNCHECKED_BYTES / 1e6:g} MB and over {MAX_PACKING} times its size, "
            "which is the limit",
            "if you trust it, unpack it first",
        )


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) * 0.4 and min(even, odd) < len(head) * 0.05:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
