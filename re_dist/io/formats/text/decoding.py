"""From a file's bytes to its lines."""

import bz2
import codecs
import gzip
import io
import lzma
from collections.abc import Callable
from typing import Any

from re_dist.errors import InputError
from re_dist.io.formats.part import check_loadable

_PACKED: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode_lines(data: bytes, where: object) -> tuple[list[str], bool]:
    """The lines, and whether the encoding is certain. Numbers read alike in any code page."""
    data, certain = _unpack(data, where), True
    if encoding := _wide_encoding(data):
        text = data.decode(encoding)
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text, certain = data.decode("cp1252", errors="replace"), False
    if "\0" in text:
        raise InputError(f"{where}: is not text, or is damaged: it holds zero bytes")
    # Files that were joined have a byte-order mark at each seam, and DOS ends one with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    return text.split("\n"), certain


def _unpack(data: bytes, where: object) -> bytes:
    for magic, opener in _PACKED.items():
        if data.startswith(magic):
            unpacked = io.BytesIO()
            with opener(io.BytesIO(data)) as stream:
                while piece := stream.read(1 << 24):
                    unpacked.write(piece)
                    check_loadable(unpacked.tell(), where)
            return unpacked.getvalue()
    return data


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) * 0.4 and min(even, odd) < len(head) * 0.05:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
