"""Knowing a plain add that was already made, since a second one would double its rows.

A replacement or a removal is safe to repeat, and yesterday's file may come back on purpose.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from re_dist.common.threads import spans
from re_dist.errors import Arg, InputError
from re_dist.index.inputs.sources import digest
from re_dist.io.manifest import Add
from re_dist.io.rows import Rows, stamped_before
from re_dist.io.storage import Checksum

HASHED_BYTES = 256 << 20
"""In one task. The digests in a manifest depend on it."""

Tasks = Sequence[Callable[[], Checksum]]


def record_add(fingerprint: str, rows: Rows, run: Callable[[Tasks], Iterable[Checksum]]) -> Add:
    """`run` does the tasks that hash the files which the `fingerprint` only samples."""
    stamps = rows.stamps()
    files = {name: file for file in rows.files() if (name := str(file.location)) in stamps}
    tasks = [
        partial(file.checksum, span)
        for file in files.values()
        for span in spans(file.size, HASHED_BYTES)
    ]
    held = {name: stamp for name, stamp in stamps.items() if name not in files}
    content = {"held": held, "files": [checksum.xxh3 for checksum in run(tasks)]}
    return Add(fingerprint, digest(stamps), digest(content))


def was_added(adds: Sequence[Add], fingerprint: str, rows: Rows, *, distinct: bool) -> bool:
    """Where nobody knows, `distinct` ids make it safe to try."""
    alike, stamps = [add for add in adds if add.fingerprint == fingerprint], digest(rows.stamps())
    for add in alike:
        if add.stamps == stamps or (add.modified and stamped_before(rows, add.modified)):
            return True
    if any(add.content for add in alike):  # it may be a fresh copy
        content = record_add(fingerprint, rows, lambda tasks: (task() for task in tasks)).content
        if any(add.content == content for add in alike):
            return True
    if not distinct and any(add.content is None for add in alike):
        raise InputError(
            "these rows may be in the index already: it was given an input that agrees with this "
            "one in every part that was recorded",
            "to add them all the same, leave out " + Arg("resume", True),
            kind="exists",
        )
    return False
