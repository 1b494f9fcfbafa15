"""A new version's files take the modes and groups of those that they replace."""

import functools
import operator
import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from re_dist.io.manifest import MANIFEST
from re_dist.io.storage import Location


@dataclass(frozen=True)
class Permissions:
    """The mode and group of each of a folder's `old` files. A store has none."""

    old: dict[str, tuple[int, int]]

    @classmethod
    def of(cls, folder: Location, names: Iterable[str]) -> Self:
        old = {}
        for name in (*names, MANIFEST) if folder.is_local else ():
            with suppress(OSError):
                status = os.stat((folder / name).path)
                old[name] = stat.S_IMODE(status.st_mode), status.st_gid
        return cls(old)

    def apply(self, file: Location, name: str) -> None:
        """A file with a new name is as closed as the most closed of the old."""
        if self.old:
            _change(file, *self.old.get(name) or self._strictest)

    def apply_to_place(self, folder: Location) -> None:
        """Nobody sees work in progress who may not read the result."""
        if self.old:
            mode, group = self._strictest
            _change(folder, stat.S_IRWXU | mode | (mode & 0o044) >> 2, group)

    @functools.cached_property
    def _strictest(self) -> tuple[int, int]:
        modes, groups = zip(*self.old.values(), strict=True)
        return functools.reduce(operator.and_, modes), groups[0]


def _change(file: Location, mode: int, group: int) -> None:
    """Some disks have no modes, and a user cannot give a file to every group."""
    with suppress(OSError):
        os.chmod(file.path, mode)
        os.chown(file.path, -1, group)
