"""Reading one whole version from a folder that a job may be replacing, and changing nothing."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from re_dist.errors import InputError, JobError
from re_dist.io.manifest import MANIFEST, Manifest, StoredFile
from re_dist.io.old_folders import unrecorded_manifest
from re_dist.io.report import REPORT, parse_report
from re_dist.io.storage import Location, Missing

Value = TypeVar("Value")
Folder = str | os.PathLike[str] | Location

ATTEMPTS = 20  # more outlast a longer burst of edits, and delay the error for a damaged folder
_FOREIGN = "is damaged, or was not written by re-dist"


class NoResult(InputError):
    """A folder holds no finished result."""

    KIND = "missing"


@dataclass(frozen=True)
class Published:
    """One version of a folder."""

    folder: Location
    manifest: Manifest
    report: dict[str, Any]

    @classmethod
    def of(cls, folder: Location, manifest: Manifest) -> "Published":
        if not manifest.files:
            if (folder / REPORT).entry():
                raise NoResult(_FOREIGN, at=folder / REPORT, kind="damaged")
            cause = f"has no {REPORT}, so it holds no finished result"
            raise NoResult(cause if folder.exists() else "no such folder", at=folder)
        file = manifest.files.get(REPORT)
        if file is None or (report := parse_report(file.read(), folder)) is None:
            raise InputError(_FOREIGN, at=folder / REPORT, kind="damaged")
        return cls(folder, manifest, report)

    def file(self, name: str) -> StoredFile:
        if name not in self.manifest.files:
            raise StoredFile(self.folder, name, name, None).mismatch()
        return self.manifest.files[name]

    def check(self) -> int:
        """Read all files that have checksums, and raise at a damaged one. Gives their number."""
        known = [file for file in self.manifest.files.values() if file.checksum]
        for file in known:
            file.require(file.entry().checksum())
        return len(known)


def read_manifest(folder: Location) -> Manifest:
    """It has no files if the folder holds no result."""
    try:
        return Manifest.parse((folder / MANIFEST).read_bytes(), folder)
    except Missing:
        return unrecorded_manifest(folder)


def read_published(uri: Folder, read: Callable[[Published], Value]) -> Value:
    """`read` of the folder's version, called again if that was replaced in the meantime."""
    folder = Location.parse(uri)
    if folder.is_local and folder.entry():
        raise NoResult("is a file", "give the folder that holds it", at=folder)
    manifest = read_manifest(folder)
    for _ in range(ATTEMPTS):
        try:
            value = read(Published.of(folder, manifest))
        except InputError:
            if manifest == (manifest := read_manifest(folder)):
                raise
        else:
            if manifest == (manifest := read_manifest(folder)):
                return value
    raise JobError(
        f"changed {ATTEMPTS} times while it was being read", "try again", at=folder, kind="changed"
    )


def find_report(folder: Location) -> dict[str, Any] | None:
    """None unless the folder holds a result."""
    with suppress(NoResult if (folder / REPORT).entry() else InputError):
        return read_report(folder)
    return None


def read_report(uri: Folder) -> dict[str, Any]:
    return read_published(uri, lambda found: found.report)
