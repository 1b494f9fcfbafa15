"""From the names that a user gives to the files that they mean."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from re_dist.errors import InputError
from re_dist.io import manifests
from re_dist.io.formats.names import listed
from re_dist.io.formats.part import TableFolder
from re_dist.io.formats.registry import unpacked_name
from re_dist.io.storage import Entry, Location

Name = str | os.PathLike[str] | Location
Kind = Callable[[Location], str | None]
"""Gives a file's format, or None if it has none."""

_WILDCARD = re.compile(r"[*?\[]")
_COMPANIONS = ("json", "xlsx", "safetensors", "orc", "lance")
_DESCRIPTION = re.compile(
    r"(\w+[_.-])?(info|config|meta(data)?|manifest|schema|report)\.json", re.I
)


@dataclass
class Listing:
    """The `files` to read, those `left_out` of their folders, and `notes` for the user on that."""

    files: list[Entry] = field(default_factory=list)
    left_out: list[Entry] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def list_files(names: Sequence[Name], kind: Kind) -> Listing:
    """The files of each name in turn."""
    listing = Listing()
    for location in map(Location.parse, names):
        if entry := location.entry():
            listing.files.append(entry)
        elif location.is_folder():
            listing.files += _in_folder(location, kind, listing)
        elif location.exists():
            raise InputError(f"{location}: is a pipe or a device; save its content to a file")
        elif _WILDCARD.search(location.path):
            listing.files += _matching(location, kind, listing)
        else:
            raise InputError(f"{location}: no such file or folder")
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
        about = re.match(r"(readme|licen[cs]e)\b", entry.location.name, re.IGNORECASE)
        return bool(entry.size) and not about and not any(map(is_marker, below))

    entries, foreign = manifests.members(folder, folder.entries(), is_data)
    paths = {entry.location.path for entry in entries}
    by_kind: dict[str | None, list[Entry]] = {}
    for entry in entries:
        path = entry.location.path
        twice = path != unpacked_name(path) and unpacked_name(path) in paths  # packed, and not
        found = (
            "lance" if isinstance(entry, TableFolder) else None if twice else kind(entry.location)
        )
        by_kind.setdefault(found, []).append(entry)
    listing.left_out += foreign + by_kind.pop(None, [])
    if not by_kind:
        raise InputError(f"{folder}: holds no files of vectors in a known format")
    files = by_kind.pop(_main_kind(folder, by_kind))
    if len(files) > 1 and isinstance(files[0], TableFolder):
        tables = listed([file.location.name for file in files])
        raise InputError(f"{folder}: holds several Lance tables ({tables}); name those to read")
    others = [entry for some in by_kind.values() for entry in some]
    listing.left_out += others
    names = [entry.location.name for entry in others]
    if names := [name for name in names if not re.fullmatch(r"\D*\.json", name, re.IGNORECASE)]:
        listing.notes.append(f"{folder}: left out {listed(names, 3)}, of another format")
    about = [file for file in files if _DESCRIPTION.fullmatch(file.location.name)]
    if len(about) < len(files):
        listing.left_out += about
        files = [file for file in files if file not in about]
    return sorted(files, key=_natural)


def _main_kind(folder: Location, by_kind: dict[str | None, list[Entry]]) -> str | None:
    """The only format, but for those that often lie beside vectors and describe them."""
    sizes = {name: sum(entry.size for entry in entries) for name, entries in by_kind.items()}
    main = [name for name in by_kind if name not in _COMPANIONS]
    if main == ["csv"] and sizes["csv"] < max(sizes.values()):
        main = list(by_kind)  # the text may be the companion
    main = main or [name for name in by_kind if name != "json"] or ["json"]
    if len(main) > 1:
        examples = ", ".join(by_kind[name][0].location.name for name in main)
        raise InputError(
            f"{folder}: holds files of several formats ({examples}); "
            "name the files, or choose them with a pattern such as '*.parquet'"
        )
    return main[0]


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
    if not (files := [entry for entry in found.values() if entry.size]):
        raise InputError(f"{pattern}: matches no file")
    return sorted(files, key=_natural)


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
