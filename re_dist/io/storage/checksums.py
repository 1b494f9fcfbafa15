"""A file's size and the XXH3 hash of its bytes, which `xxhsum -H3` also prints."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import xxhash


class Checksum(NamedTuple):
    size: int
    xxh3: str


def checksum_of(pieces: Iterable[Any]) -> Checksum:
    """Of these flat buffers of bytes, end to end."""
    whole, size = xxhash.xxh3_64(), 0
    for piece in pieces:
        whole.update(piece)
        size += len(piece)
    return Checksum(size, whole.hexdigest())
