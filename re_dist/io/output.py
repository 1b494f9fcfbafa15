"""A job's output folder, which holds one whole result or none.

Work in progress stays under `.re-dist/`. Publishing first gathers every file there, and then
writes a journal of the moves that remain. Until the journal exists the old result is untouched;
once it does, whoever enters the folder next can finish the moves. Meanwhile `published.py` reads
the new result from wherever its files are.
"""

import itertools
import json
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

from re_dist.errors import InputError, JobError
from re_dist.io.locks import Busy, DiskLock, Lease
from re_dist.io.report import FORMAT_VERSION, REPORT, encode_report, parse_report
from re_dist.io.scratch import scratch_folder
from re_dist.io.storage import Location, Missing, concurrently
from re_dist.io.storage.disk import flush
from re_dist.io.storage.failures import NO_SPACE, disk_full
from re_dist.io.storage.uris import NOT_UTF8

Value = TypeVar("Value")

WORK = ".re-dist"
STAGING = f"{WORK}/staging"
_CHECKPOINTS = f"{WORK}/checkpoints"
JOURNAL = f"{WORK}/journal.json"
_SMALL_BYTES = 2 << 20  # such files are sent together; more saves waiting, and takes more memory


def read_report(uri: str | os.PathLike[str] | Location) -> dict[str, Any]:
    """The report of the finished result in a folder."""
    folder = Location.parse(uri)
    if (folder / REPORT).entry() is None:
        if (folder / JOURNAL).exists():
            raise InputError(
                f"{folder}: a job is putting its result in place, or was stopped while it did; "
                "running that job again completes it"
            )
        cause = f"has no {REPORT}, so it holds no finished result"
        raise InputError(f"{folder}: {cause if folder.exists() else 'no such folder'}")
    report = parse_report(folder / REPORT)
    if report is None:
        raise InputError(f"{folder / REPORT}: is damaged, or was not written by re-dist")
    return report


class OutputFolder:
    """Locks a folder, stages files, and publishes them with a report, or leaves no trace.

    `finished` is the report of a result that `resume` found, and None if there is work to do,
    as there always is with `overwrite`. `checkpoints` outlives a failed job.
    """

    def __init__(
        self,
        uri: str | os.PathLike[str] | Location,
        *,
        overwrite: bool = False,
        resume: bool = False,
    ) -> None:
        self.location = Location.parse(uri)
        self.checkpoints = self.location / _CHECKPOINTS
        self.finished: dict[str, Any] | None = None
        self._overwrite = overwrite
        self._resume = resume
        self._old_files: set[str] = set()
        self._adopted: dict[str, str] = {}
        self._created: list[Location] = []
        self._staging: Path | None = None
        self._scratch = ExitStack()

    def __enter__(self) -> Self:
        if re.search(NOT_UTF8, self.location.path):
            raise InputError(
                f"{str(self.location)!r}: is not UTF-8, so FAISS and Arrow could not open what is "
                "written there; rename that folder, or choose another"
            )
        if self.location.entry() is not None:
            raise InputError(f"{self.location}: is a file, and the output must be a folder")
        if self.location.is_local:
            here = Path(self.location.path)
            absent = [path for path in (here, *here.parents) if not os.path.exists(path)]
            self._created = list(map(Location.parse, absent))
        try:
            self._lock = (DiskLock if self.location.is_local else Lease)(self.location / WORK)
        except Busy as error:
            raise Busy(f"{self.location}: {error}") from None
        try:
            self._take_stock()
        except BaseException:
            self._leave()
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._leave()
        if isinstance(error, OSError) and error.errno in NO_SPACE:
            disk = self.location if self.location.is_local else tempfile.gettempdir()
            raise disk_full(disk) from error

    def path(self, name: str) -> Path:
        """A local path at which to write the file, or make the folder, that will be `name`."""
        self._claim(name)
        self._claim_from_user(name)
        if self._staging is None:
            local = self.location.is_local
            staging = (self.location / STAGING).path if local else None
            self._staging = Path(staging or self._scratch.enter_context(scratch_folder()))
        (self._staging / name).parent.mkdir(parents=True, exist_ok=True)
        return self._staging / name

    def adopt(self, location: Location, name: str) -> None:
        """Have `publish` move a file from under `checkpoints` to `name`, within its storage.

        Given `self.location / name`, it keeps that file of the old result in the new one.
        """
        below = location.path.startswith(self.checkpoints.path + "/")
        if not below and location.path != (self.location / name).path:
            raise ValueError(f"{location} is not under {self.checkpoints}")
        self._claim(name)
        self._adopted[name] = location.path.removeprefix(self.location.path).lstrip("/")

    def discard(self, names: Iterable[str]) -> None:
        """Have `publish` delete these files too, with those of the old result."""
        self._old_files.update(names)

    def publish(self, report: Mapping[str, Any]) -> None:
        """Put the staged and adopted files in place, and then the report, which lists them."""
        if self.finished is not None:
            raise self._refusal()
        self._check_lock()
        moves = self._adopted | self._gather()
        for source in set(self._adopted.values()) - self._present(self._adopted.values()):
            raise JobError(f"{self.location / source}: has vanished; run the job again")
        text = encode_report(report, list(moves))
        self._check_lock()
        self._set_aside([*moves, REPORT])
        journal = {
            "format_version": FORMAT_VERSION,
            "moves": moves,
            "remove": sorted(self._old_files - moves.keys() - {REPORT}),
        }
        # Everything that takes space is written first, so that a full disk spares the old result.
        (self.location / STAGING / REPORT).write_bytes(text.encode())
        (self.location / JOURNAL).write_bytes(json.dumps(journal).encode())
        _complete(self.location)

    def _take_stock(self) -> None:
        _complete(self.location)
        (self.location / STAGING).delete_tree()
        if (self.location / REPORT).entry() is not None:
            report = parse_report(self.location / REPORT)
            if report is None:
                self._claim_from_user(REPORT)
            elif self._overwrite:
                self._old_files = {REPORT, *filter(is_inside, report["files"])}
            elif self._resume:
                self.finished = report
            else:
                raise self._refusal()
        files = self.checkpoints.list(recursive=True)
        beside = (self.location / WORK).list() if self.location.is_local else ()
        for file in filter(_is_cut_short, (*files, *beside)):
            file.delete()
        if not self._resume and not all(map(_is_cut_short, files)):
            if not self._overwrite:
                raise InputError(
                    f"{self.location}: holds the checkpoints of an unfinished job; "
                    "pass --resume to go on from them, or --overwrite to start afresh"
                )
            self.checkpoints.delete_tree()

    def _refusal(self) -> InputError:
        return InputError(
            f"{self.location}: holds a finished result; "
            "pass --overwrite to replace it, or choose another folder"
        )

    def _check_lock(self) -> None:
        if not self._lock.held():
            raise JobError(f"{self.location}: another job took over while this one was silent")

    def _claim(self, name: str) -> None:
        if name == REPORT or not is_inside(name):
            raise ValueError(f"{name!r} cannot name an output file")
        if self.finished is not None:
            raise self._refusal()

    def _claim_from_user(self, name: str) -> None:
        if not self._overwrite and (self.location / name).entry() is not None:
            raise InputError(
                f"{self.location / name}: exists, and belongs to no result of re-dist; "
                "choose another folder, or pass --overwrite to have it renamed"
            )

    def _present(self, names: Iterable[str]) -> set[str]:
        """Those that are files in the folder."""
        found = _each(self.location, lambda name: (name, (self.location / name).entry()), names)
        return {name for name, entry in found if entry is not None}

    def _set_aside(self, names: list[str]) -> None:
        """Rename the files of the user's own that are in the way of `names`."""
        for name in names:
            if self.location.is_local and (self.location / name).is_folder():
                raise InputError(f"{self.location / name}: is a folder; move it, or choose another")
        folders = {folder.as_posix() for name in names for folder in Path(name).parents[:-1]}
        for name in sorted(self._present({*folders, *names} - self._old_files)):
            self._claim_from_user(name)
            spares = (self.location / f"{name}.{number}.bak" for number in itertools.count(1))
            spare = next(spare for spare in spares if not spare.exists())
            (file := self.location / name).move_to(spare)
            warnings.warn(f"{file} was in the way, and is now {spare.name}", stacklevel=2)

    def _gather(self) -> dict[str, str]:
        """Make the staged files durable beside their places; give each name's source."""
        if (staging := self._staging) is None:
            return {}
        entries = Location.parse(staging).entries()
        files = {Path(e.location.path).relative_to(staging).as_posix(): e for e in entries}

        def keep(name: str) -> None:
            file = files[name].location
            if self.location.is_local:
                flush(file.path)
                flush(file.parent.path)
            else:
                file.copy_to(self.location / STAGING / name)

        large = {name for name, entry in files.items() if entry.size > _SMALL_BYTES}
        _each(self.location, keep, files.keys() - large)
        for name in large:
            keep(name)
        return {name: f"{STAGING}/{name}" for name in files}

    def _leave(self) -> None:
        """Tidy up without hiding the job's own error. The next job clears what this cannot."""
        self._scratch.close()
        try:
            with suppress(InputError, JobError):
                if self._lock.held():
                    _complete(self.location)
                    (self.location / STAGING).delete_tree()
                    (self.location / WORK).abort_uploads(lambda name: True)
                    if self.location.is_local and not self.checkpoints.entries():
                        self.checkpoints.delete_tree()
        finally:
            with suppress(InputError, JobError):
                self._lock.release()
                for folder in (self.location / WORK, *self._created):
                    _remove_if_empty(folder)


def _complete(folder: Location) -> None:
    """Carry out the journal, if there is one. Any part of this may have been done before."""
    if (folder / JOURNAL).entry() is None:
        return
    try:
        journal = json.loads((folder / JOURNAL).read_bytes())
        moves, stale = dict(journal["moves"]), list(journal["remove"])
        names = [*moves, *stale, *(source.removeprefix(f"{WORK}/") for source in moves.values())]
        sound = journal["format_version"] == FORMAT_VERSION and all(map(is_inside, names))
    except (ValueError, KeyError, TypeError, AttributeError):
        sound = False
    if not sound:
        raise InputError(f"{folder / JOURNAL}: is damaged or too new; choose another folder")
    report = folder / STAGING / REPORT
    if report.entry() is not None:
        (folder / REPORT).delete()
        _each(folder, lambda name: (folder / name).delete(), stale)
        for parent in sorted({p for name in stale for p in Path(name).parents[:-1]}, reverse=True):
            _remove_if_empty(folder / parent.as_posix())
        moved = [name for name, source in moves.items() if source != name]
        _each(folder, lambda name: _move(folder / moves[name], folder / name), moved)
        folder.abort_uploads(moves.__contains__)  # copies that a kill cut short
        report.move_to(folder / REPORT)
    (folder / _CHECKPOINTS).delete_tree()
    (folder / JOURNAL).delete()


def _move(source: Location, target: Location) -> None:
    """Nothing is left to do if `source` has gone."""
    try:
        source.move_to(target)
    except Missing:
        if source.entry() is not None:
            raise


def _each(folder: Location, act: Callable[[str], Value], names: Iterable[str]) -> list[Value]:
    return list(map(act, names)) if folder.is_local else concurrently(act, names)


def _remove_if_empty(folder: Location) -> None:
    """An object store has no empty folders."""
    if folder.is_local:
        with suppress(OSError):
            os.rmdir(folder.path)


def _is_cut_short(file: Location) -> bool:
    """Whether this is what a kill left of a write."""
    return file.name.startswith(".") and file.name.endswith(".tmp")


def is_inside(name: object) -> bool:
    """Whether `name` stays within the folder. A report may have come from anywhere."""
    if not isinstance(name, str) or "\0" in name:
        return False
    parts = name.replace("\\", "/").split("/")
    return parts[0] != WORK and not {"", ".", ".."} & set(parts)
