"""From the names that a user gives to the files that they mean."""

import os
import re
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase

from re_dist.errors import InputError
from re_dist.io.storage import Entry, Location

Name = str | os.PathLike[str] | Location

_WILDCARD = re.compile(r"[*?\[]")


def list_files(names: Sequence[Name], kind: Callable[[Location], str | None]) -> list[Entry]:
    """The files of each name in turn. `kind` gives a file's format, or None if it has none."""
    files: list[Entry] = []
    for location in map(Location.parse, names):
        if entry := location.entry():
            files.append(entry)
        elif location.is_folder():
            files += _in_folder(location, kind)
        elif location.exists():
            raise InputError(f"{location}: is a pipe or a device; save its content to a file")
        elif _WILDCARD.search(location.path):
            files += _matching(location, kind)
        else:
            raise InputError(f"{location}: no such file or folder")
    return files


def is_marker(name: str) -> bool:
    """Whether a file or folder is a writer's own note, such as _SUCCESS or a checksum."""
    hidden = name.startswith((".", "_")) and "=" not in name
    return hidden or name.lower().endswith((".crc", "_$folder$"))


def _in_folder(folder: Location, kind: Callable[[Location], str | None]) -> list[Entry]:
    if (folder / "_delta_log").is_folder():
        raise InputError(
            f"{folder}: is a Delta table, whose folder also holds deleted rows; "
            "export it as Parquet, or name its files"
        )
    by_kind: dict[str, list[Entry]] = {}
    for entry in folder.entries():
        below = entry.location.path.removeprefix(folder.path).split("/")
        about = re.match(r"(readme|licen[cs]e)\b", entry.location.name, re.IGNORECASE)
        wanted = entry.size and not about and not any(map(is_marker, below))
        if wanted and (found := kind(entry.location)):
            by_kind.setdefault(found, []).append(entry)
    if not by_kind:
        raise InputError(f"{folder}: holds no files of vectors in a known format")
    if len(by_kind) > 1:
        examples = ", ".join(entries[0].location.name for entries in by_kind.values())
        raise InputError(
            f"{folder}: holds files of several formats ({examples}); "
            "name the files, or choose them with a pattern such as '*.parquet'"
        )
    return sorted(*by_kind.values(), key=_natural)


def _matching(pattern: Location, kind: Callable[[Location], str | None]) -> list[Entry]:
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
        found |= {entry.location.path: entry for entry in _in_folder(root / folder, kind)}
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
