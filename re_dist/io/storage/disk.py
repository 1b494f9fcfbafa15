"""Local writes that survive a crash."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def flush(path: str | Path) -> None:
    """Put a local file, or a folder's list of names, on the disk."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Some file systems cannot do this at all, which is no reason to fail a job.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES, errno.EBADF):
            raise


@contextmanager
def replacing(path: Path, beside: Path | None = None) -> Iterator[Path]:
    """A path to write, which takes the place of `path` in one step if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = (beside or path).with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield temporary
        flush(temporary)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    flush(path.parent)


def link(source: str, target: Path) -> None:
    """Give a file a second name in one step, by a copy where the disk has no hard links."""
    with replacing(target, Path(source)) as temporary:
        try:
            os.link(source, temporary)
        except OSError:
            shutil.copy(source, temporary)


def write_atomically(path: Path, data: bytes | memoryview) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(data)
