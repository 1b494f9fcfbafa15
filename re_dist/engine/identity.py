"""All that decides a job's result, by which it knows its checkpoints and its finished folder."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

from re_dist.errors import Arg, InputError
from re_dist.io.formats.part import for_each_file
from re_dist.io.rows import Rows, stamped_before
from re_dist.io.storage import Entry, Missing

STAMPS = "stamps"


class OtherJob(InputError):
    """Work was done with other inputs or settings."""

    KIND = "changed"


@dataclass(frozen=True)
class Identity:
    """`record` is JSON. It has the stamps of all in `reads` that a fingerprint only samples."""

    record: Mapping[str, Any]
    reads: Sequence[Rows] = ()

    @classmethod
    def of(
        cls,
        command: str,
        settings: Mapping[str, Any],
        fingerprints: Mapping[str, Any],
        reads: Sequence[Rows],
    ) -> Self:
        record = {"command": command, "settings": dict(settings), "fingerprint": dict(fingerprints)}
        named: dict[str, str] = {}
        for name, stamp in (pair for rows in reads for pair in rows.stamps().items()):
            named[name] = f"{named[name]}, {stamp}" if name in named else stamp
        return cls(record | ({STAMPS: named} if named else {}), reads)

    def matches(self, before: Mapping[str, Any], written: float, where: object) -> bool:
        """Raises if work that was `written` at that time is another job's. False if nobody knows.

        Earlier releases recorded no stamps, and only a file's date shows that it is the same.
        """
        now = json.loads(json.dumps(self.record))
        before = {key: before[key] for key in (*now, STAMPS) if key in before}
        unsure = STAMPS not in before and now.pop(STAMPS, None)
        if changes := _changes(before, now, ""):
            more = f"; and {len(changes) - 3} more" if len(changes) > 3 else ""
            raise other_job(f"the job differs: {'; '.join(changes[:3])}{more}", where, "undo that")
        return not unsure or all(stamped_before(rows, written) for rows in self.reads)

    def require_unchanged(self) -> None:
        """Raise `Changed` for an input file that was replaced after it was opened."""

        def check(file: Entry) -> None:
            with suppress(Missing):  # all that was read of it was right
                file.check()

        for rows in self.reads:
            for_each_file(check, rows.files())


def other_job(cause: str, where: object, remedy: str = "") -> OtherJob:
    again = "start again with " + Arg("overwrite", True)
    return OtherJob(f"cannot resume, as {cause}", remedy, again, at=where)


def _changes(before: Any, now: Any, name: str) -> list[str]:
    if isinstance(before, dict) and isinstance(now, dict):
        return [
            change
            for key in {**before, **now}
            for change in _changes(before.get(key), now.get(key), f"{name} {key}".strip())
        ]
    was, current = ("not given" if value is None else value for value in (before, now))
    name = name.removeprefix("settings ").removeprefix("fingerprint ")
    name = re.sub(f"^{STAMPS}", "the stamp of", name)
    if before is None and now is False:  # a switch that an earlier release did not have
        return []
    return [] if before == now else [f"{name} was {was} and is now {current}"]
