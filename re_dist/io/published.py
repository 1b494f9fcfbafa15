"""Reading one whole result from a folder that a job may be replacing, and changing nothing.

A result is committed once its journal exists. Until the moves are made, a reader follows the
journal to wherever each file is.
"""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from re_dist.errors import InputError, JobError
from re_dist.io.output import JOURNAL, STAGING, WORK, is_inside, read_report
from re_dist.io.report import REPORT, parse_report
from re_dist.io.storage import Inaccessible, Location

Value = TypeVar("Value")

ATTEMPTS = 20  # more outlast a longer burst of edits, and delay the error for a damaged folder


@dataclass(frozen=True)
class Published:
    """`moves` gives the staged place of each file that may not yet have reached its own."""

    folder: Location
    report: dict[str, Any]
    moves: Mapping[str, str]

    def file(self, name: str) -> Location:
        staged = self.folder / self.moves.get(name, name)
        return staged if name in self.moves and staged.entry() else self.folder / name


def read_published(
    uri: str | os.PathLike[str] | Location, read: Callable[[Published], Value]
) -> Value:
    """`read` of the folder's result, called again if that was replaced in the meantime."""
    folder, failure = Location.parse(uri), None
    for _ in range(ATTEMPTS):
        found = None
        try:
            found = _published(folder)
            value = read(found)
            if _published(folder) == found:
                return value
            failure = None
        except InputError as error:
            # A file that was being moved is found at the next try. Real damage fails alike twice.
            if failure == (failure := (str(error), found)):
                raise
    raise JobError(f"{folder}: changed {ATTEMPTS} times while it was being read; try again")


def _published(folder: Location) -> Published:
    try:
        journal = (folder / JOURNAL).read_bytes()
        report = parse_report(folder / STAGING / REPORT)
        moves = dict(json.loads(journal)["moves"])
    except (Inaccessible, ValueError, KeyError, TypeError):  # no moves are left to make
        report = None
    if report is None:
        return Published(folder, read_report(folder), {})
    inside = {name: at for name, at in moves.items() if is_inside(str(at).removeprefix(f"{WORK}/"))}
    return Published(folder, report, inside)
