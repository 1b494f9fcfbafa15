"""A folder's manifest: which version it holds, and where each file of that version is.

While the manifest is unchanged, every path in it holds that version's bytes. A job commits a
manifest whose paths lie in its own place. The files then get their plain names, and a second
write says so.
"""

import json
import secrets
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from re_dist.errors import InputError
from re_dist.io.storage import Checksum, Entry, Inaccessible, Location, Missing, checksum_of

MANIFEST = "_manifest.json"
WORK = ".re-dist"
FORMAT_VERSION = 1
REMEMBERED_JOBS = 1000
"""A job that lost the reply to its commit finds itself among so many later ones."""


class Mismatch(Inaccessible):
    """A file is not the one that its manifest describes."""


@dataclass(frozen=True)
class StoredFile:
    """One file of a version. It is at `path` within `folder`, and then under its `name`.

    A folder that has no manifest gives no `checksum`.
    """

    folder: Location
    name: str
    path: str
    checksum: Checksum | None

    @classmethod
    def at(cls, folder: Location, name: str, file: Location, checksum: Checksum | None) -> Self:
        return cls(folder, name, file.path.removeprefix(folder.path).lstrip("/"), checksum)

    @property
    def location(self) -> Location:
        return self.folder / self.path

    def entry(self) -> Entry:
        entry = self.location.entry() or (self.folder / self.name).entry()
        if entry is None or (self.checksum and entry.size != self.checksum.size):
            raise self.mismatch()
        return entry

    def read(self) -> bytes:
        try:
            data = self.location.read_bytes()
        except Missing:
            data = self.entry().location.read_bytes()
        self.require(checksum_of([data]))
        return data

    def require(self, found: Checksum) -> None:
        if self.checksum not in (found, None):
            raise self.mismatch()

    def mismatch(self) -> Mismatch:
        return Mismatch(
            "is missing or damaged, or is not the file that was published",
            "restore it",
            "run its job again",
            f"delete {MANIFEST} if you changed it on purpose" * bool(self.checksum),
            at=self.folder / self.name,
            kind="damaged",
        )


@dataclass(frozen=True)
class Add:
    """The digests of an added input's fingerprint, of its stamps and of all its bytes.

    Those that were never recorded are None, and then the add was made before the time `modified`.
    """

    fingerprint: str
    stamps: str | None
    content: str | None
    modified: float | None = None


@dataclass(frozen=True)
class Manifest:
    """`jobs` made the latest versions, and `adds` lists the plain adds since the last build.

    Two things may be left to do beside naming the `files`: to name the `extras`, which are no part
    of the version, and to delete the `stale` names.
    """

    version: int = 0
    files: Mapping[str, StoredFile] = field(default_factory=dict)
    jobs: tuple[str, ...] = ()
    adds: tuple[Add, ...] = ()
    extras: Mapping[str, StoredFile] = field(default_factory=dict)
    stale: tuple[str, ...] = ()

    @classmethod
    def parse(cls, data: bytes, folder: Location) -> Self:
        def files(stored: dict[str, Any]) -> dict[str, StoredFile]:
            return {
                name: StoredFile(
                    folder,
                    name,
                    file["path"],
                    file["xxh3"] and Checksum(file["size"], file["xxh3"]),
                )
                for name, file in stored.items()
            }

        try:
            stored = json.loads(data)
            if stored["format_version"] <= FORMAT_VERSION:
                return cls(
                    int(stored["version"]),
                    files(stored["files"]),
                    tuple(stored["jobs"]),
                    tuple(Add(**add) for add in stored["adds"]),
                    files(stored["extras"]),
                    tuple(stored["stale"]),
                ).checked()
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InputError(
                "is damaged, or was not written by re-dist",
                "restore it",
                "delete it to take the folder's files as they are",
                at=folder / MANIFEST,
                kind="damaged",
            ) from None
        raise InputError(
            "was written by a later re-dist", "upgrade to use it", at=folder, kind="installation"
        )

    def checked(self) -> Self:
        """Raises ValueError if it names anything outside its folder."""
        named = [*self.files, *self.extras, *self.stale]
        paths = [str(file.path).removeprefix(f"{WORK}/") for file in self.moves]
        if not all(map(is_inside, named + paths)):
            raise ValueError
        return self

    def encode(self) -> bytes:
        """No two encodings are alike, so that no two have one ETag."""

        def files(own: Mapping[str, StoredFile]) -> dict[str, Any]:
            unknown = dict.fromkeys(Checksum._fields)
            return {
                name: {"path": file.path, **(file.checksum._asdict() if file.checksum else unknown)}
                for name, file in sorted(own.items())
            }

        stored = {
            "format_version": FORMAT_VERSION,
            "version": self.version,
            "files": files(self.files),
            "jobs": self.jobs[-REMEMBERED_JOBS:],
            "adds": list(map(asdict, self.adds)),
            "extras": files(self.extras),
            "stale": self.stale,
            "nonce": secrets.token_hex(8),
        }
        return json.dumps(stored, indent=1).encode() + b"\n"

    @property
    def moves(self) -> list[StoredFile]:
        """The files that have yet to get their names."""
        return [f for f in (*self.extras.values(), *self.files.values()) if f.path != f.name]

    def named(self) -> Self:
        files = {name: replace(file, path=name) for name, file in self.files.items()}
        return replace(self, files=files, extras={}, stale=())


def is_inside(name: object) -> bool:
    """Whether `name` stays within the folder. A report may have come from anywhere."""
    if not isinstance(name, str) or "\0" in name:
        return False
    parts = name.replace("\\", "/").split("/")
    return parts[0] != WORK and not {"", ".", ".."} & set(parts)
