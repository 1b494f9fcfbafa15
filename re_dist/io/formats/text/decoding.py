"""From bytes to text."""

import io

from re_dist.io.formats.blocks import split_lines
from re_dist.io.formats.part import check_loadable
from re_dist.io.formats.streams import content_of


def decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether its encoding is certain. Numbers read alike in any code page."""
    try:
        return data.decode(), True
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace"), False


def unmarked(data: bytes) -> bytes:
    """Files that were joined have a byte-order mark at each seam, and DOS ends one with Ctrl-Z."""
    return data.replace(b"\xef\xbb\xbf", b"").removesuffix(b"\x1a")


def unpacked(data: bytes) -> bytes:
    """A whole file's text, in UTF-8 or in its code page."""
    content = io.BytesIO()
    for piece in content_of(io.BytesIO(data)):
        content.write(piece)
        check_loadable(content.tell())
    return content.getvalue()


def decode_lines(data: bytes) -> tuple[list[str], bool]:
    """A whole file's lines, and whether their encoding is certain."""
    lines = split_lines(unmarked(unpacked(data)), True).rows
    text, certain = decode(b"\n".join(line.rstrip(b"\r\n") for line in lines))
    return text.split("\n"), certain
