"""From the names that a user gives to the files that they mean."""

import hashlib
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import partial

from re_dist.errors import InputError
from re_dist.io import manifests
from re_dist.io.formats.names import listed
from re_dist.io.formats.part import TableFolder, guarded
from re_dist.io.formats.registry import unpacked_name
from re_dist.io.formats.streams import README, content_of
from re_dist.io.storage import Entry, Location

Name = str | os.PathLike[str] | Location
Kind = Callable[[Location], str | None]
"""Gives a file's format, or None if it has none."""

_WILDCARD = re.compile(r"[*?\[]")
_DESCRIPTION = re.compile(
    r"(\w+[_.-])?(info|config|meta(data)?|manifest|schema|report)\.json", re.I
)


@dataclass
class Listing:
    """The `files` to read, and those `left_out` of their folders.

    `unsure` is the JSON among the latter that only its content can tell from a file of vectors.
    """

    files: list[Entry] = field(default_factory=list)
    left_out: list[Entry] = field(default_factory=list)
    unsure: list[Entry] = field(default_factory=list)


def list_files(names: Sequence[Name], kind: Kind) -> Listing:
    """The files of each name in turn."""
    listing = Listing()
    for location in map(Location.parse, names):
        if entry := location.entry():
            listing.files.append(entry)
        elif location.is_folder():
            listing.files += _in_folder(location, kind, listing)
        elif location.exists():
            raise InputError("is a pipe or a device", "save its content to a file", at=location)
        elif _WILDCARD.search(location.path):
            listing.files += _matching(location, kind, listing)
        else:
            raise InputError("no such file or folder", at=location, kind="missing")
    if cached := manifests.cached_copies(listing.files):  # which a pattern or a shell took in
        listing.files = [file for file in listing.files if file not in cached]
        listing.left_out += cached
    return listing


def is_marker(name: str) -> bool:
    """Whether a file or folder is a writer's own note, such as _SUCCESS or a checksum."""
    hidden = name.startswith((".", "_")) and "=" not in name
    return hidden or name.lower().endswith((".crc", "_$folder$"))


def _in_folder(folder: Location, kind: Kind, listing: Listing) -> list[Entry]:
    def is_data(entry: Entry) -> bool:
        below = entry.location.path.removeprefix(folder.path).split("/")
        return not README.fullmatch(entry.location.name) and not any(map(is_marker, below))

    entries, foreign = manifests.members(folder, folder.entries(), is_data)
    by_path = {entry.location.path: entry for entry in entries}
    by_kind: dict[str | None, list[Entry]] = {}
    for path, entry in by_path.items():
        if isinstance(entry, TableFolder):
            by_kind.setdefault("lance", []).append(entry)
        elif (plain := by_path.get(unpacked_name(path), entry)) is not entry and kind(
            plain.location
        ):
            _require_same(entry, plain)
            listing.left_out.append(entry)
        elif entry.size or "." in entry.location.name:
            by_kind.setdefault(kind(entry.location), []).append(entry)
    listing.left_out += foreign + by_kind.pop(None, [])
    files = _main_files(folder, by_kind)
    if len(files) > 1 and isinstance(files[0], TableFolder):
        tables = listed([file.location.name for file in files])
        raise InputError(f"holds several Lance tables ({tables})", "name those to read", at=folder)
    taken = set(files)
    for entry in (e for some in by_kind.values() for e in some if e.size and e not in taken):
        listing.left_out.append(entry)
        if not (about := _DESCRIPTION.fullmatch(entry.location.name)) or about[1]:
            listing.unsure.append(entry)
    return sorted(files, key=_natural)


def _main_files(folder: Location, by_kind: dict[str | None, list[Entry]]) -> list[Entry]:
    """Those of the only format, but for JSON documents, which often describe the vectors."""
    main = {name: some for name, some in by_kind.items() if any(file.size for file in some)}
    if not main:
        raise InputError("holds no files of vectors in a known format", at=folder)
    names = [file.location.name for file in main.get("json", ())]
    if len(main) > 1 and all(re.fullmatch(r"\D*\.json", name, re.IGNORECASE) for name in names):
        main.pop("json", None)
    if len(main) > 1:
        examples = listed([some[-1].location.name for some in main.values()])
        raise InputError(
            f"holds files of several formats ({examples})",
            "name the files",
            "choose them with a pattern such as '*.parquet'",
            at=folder,
        )
    (files,) = main.values()
    return [file for file in files if not _DESCRIPTION.fullmatch(file.location.name)] or files


def _require_same(packed: Entry, plain: Entry) -> None:
    def digest(file: Entry) -> bytes:
        content = hashlib.sha256()
        for piece in content_of(file.open(), text=False):
            content.update(piece)
        return content.digest()

    if len({guarded(file.location, partial(digest, file)) for file in (packed, plain)}) > 1:
        raise InputError(
            f"is no copy of {plain.location.name} beside it, so both or either may be meant",
            "name the files to read",
            at=packed.location,
        )


def _matching(pattern: Location, kind: Kind, listing: Listing) -> list[Entry]:
    root, steps = pattern, list[str]()
    while _WILDCARD.search(root.path) and not root.is_folder():
        root, steps = root.parent, [root.name, *steps]
    found: dict[str, Entry] = {}
    if steps[-1] == "**":
        steps.append("*")
    wanted_folders = set()
    for entry in _candidates(root, steps):
        below = entry.location.path.removeprefix(root.path).lstrip("/").split("/")
        if _matches(below, steps):
            found[entry.location.path] = entry
        elif "**" not in steps and _matches(below[: len(steps)], steps):
            wanted_folders.add("/".join(below[: len(steps)]))
    for folder in wanted_folders:
        found |= {entry.location.path: entry for entry in _in_folder(root / folder, kind, listing)}
    if not any(entry.size for entry in found.values()):
        raise InputError("matches no file", at=pattern, kind="missing")
    return sorted(found.values(), key=_natural)


def _candidates(folder: Location, steps: Sequence[str]) -> list[Entry]:
    """Files that may match. A disk is walked only where the pattern leads."""
    if not folder.is_local or not steps or steps[0] == "**":
        return list(folder.entries())
    found: list[Entry] = []
    for child in folder.list():
        if _matches([child.name], steps[:1]):
            entry = child.entry()
            found += [entry] if entry else _candidates(child, steps[1:])
    return found


def _matches(names: Sequence[str], steps: Sequence[str]) -> bool:
    if not names or not steps:
        return not names and not steps
    if steps[0] == "**":
        deeper = not is_marker(names[0]) and _matches(names[1:], steps)
        return deeper or _matches(names, steps[1:])
    if is_marker(names[0]) and steps[0][0] not in "._":
        return False
    name, step = (
        re.sub(r"\.[\w.]+$", lambda ending: ending[0].lower(), text)
        for text in (names[0], steps[0])
    )
    alike = fnmatchcase(names[0], steps[0]) or fnmatchcase(name, step)
    return alike and _matches(names[1:], steps[1:])


def _natural(entry: Entry) -> tuple[list[str | int], str]:
    """part-2 comes before part-10."""
    pieces = re.split(r"([0-9]+)", entry.location.path)
    return [int(p) if i % 2 else p for i, p in enumerate(pieces)], entry.location.path
