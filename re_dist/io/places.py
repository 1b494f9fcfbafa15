"""The place under `.re-dist/` in which one run of a job works, and no other writes.

KIND-NUMBER-TOKEN/checkpoints/   what a later run of the job may take over
KIND-NUMBER-TOKEN/staging/       the other files of its result
"""

import os
import re
import secrets
from contextlib import suppress
from dataclasses import dataclass

from re_dist.io.manifest import WORK
from re_dist.io.storage import Location, Missing, concurrently

BUILD, EDIT = "job", "edit"
"""An edit leaves the checkpoints of an unfinished build alone."""
_NAME = re.compile(rf"({BUILD}|{EDIT})-(\d+)-[0-9a-f]{{16}}")
_CUT_SHORT = re.compile(r"\.[0-9a-f]{32}\.tmp")
_STARTED, _COPYING = "started", "copying"


@dataclass(frozen=True)
class Place:
    """Later runs have higher numbers. Earlier releases had one place, which is number 0."""

    root: Location
    kind: str
    number: int

    @classmethod
    def new(cls, folder: Location, kind: str, earlier: list["Place"]) -> "Place":
        number = 1 + max((place.number for place in earlier), default=0)
        return cls(folder / WORK / f"{kind}-{number}-{secrets.token_hex(8)}", kind, number)

    @property
    def checkpoints(self) -> Location:
        return self.root / "checkpoints"

    @property
    def staging(self) -> Location:
        return self.root / "staging"

    def start(self) -> None:
        """A store has no empty folders, and the next job must see that this one began."""
        (self.root / _STARTED).write_bytes(b"\n")

    def has_checkpoints(self) -> bool:
        files = self.checkpoints.list(recursive=True)
        return not all(map(is_cut_short, files)) and not (self.root / _COPYING).entry()

    def take_over(self, earlier: "Place") -> None:
        """In a store the earlier run may yet wake and write, so its checkpoints are copied."""
        old, new = earlier.checkpoints, self.checkpoints
        if old.is_local:
            new.attempt(lambda: os.rename(old.path, new.path))
            for file in filter(is_cut_short, new.list(recursive=True)):
                file.delete()
            return

        def copy(file: Location) -> None:
            with suppress(Missing):
                file.copy_to(new / file.path[len(old.path) + 1 :])

        (self.root / _COPYING).write_bytes(b"\n")
        concurrently(copy, old.list(recursive=True))
        (self.root / _COPYING).delete()

    def delete(self) -> None:
        everything = self.root if self.number else self.checkpoints
        everything.abort_uploads(lambda name: True)
        everything.delete_tree()


def places_in(folder: Location) -> list[Place]:
    """The latest first."""
    places = []
    for child in (folder / WORK).list():
        if found := _NAME.fullmatch(child.name):
            places.append(Place(child, found[1], int(found[2])))
        elif child.name == "checkpoints":
            places.append(Place(child.parent, BUILD, 0))
    return sorted(places, key=lambda place: -place.number)


def is_cut_short(file: Location) -> bool:
    """Whether this is what a kill left of a write."""
    return bool(_CUT_SHORT.fullmatch(file.name))
