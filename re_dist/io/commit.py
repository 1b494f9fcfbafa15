"""Making a new version current by one conditional write, and then giving its files their names.

A job may be paused at any request, and wake after another has taken over. It can then do no harm:

- Its commit names the manifest's stamp, which the newer job has changed on entering.
- Each write to a plain name is a copy from its own place, which the newer job has deleted.
- Each deletion of a plain name is conditional on a content that only such a copy puts there.
"""

import os
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import TypeVar

from re_dist.errors import Arg, InputError, JobError
from re_dist.io.locks import DiskLock, Lease
from re_dist.io.manifest import MANIFEST, Manifest, StoredFile
from re_dist.io.old_folders import clear_journal
from re_dist.io.permissions import Permissions
from re_dist.io.places import Place, is_cut_short, places_in
from re_dist.io.published import read_manifest
from re_dist.io.report import REPORT
from re_dist.io.storage import Changed, Location, Missing, concurrently

Item = TypeVar("Item")
Value = TypeVar("Value")

ENTRIES = 3  # tries; the job before may be finishing its own moves at that moment


class Committer:
    """Takes the folder at its `current` version, with all moves made. The caller holds `lock`.

    `earlier` is the places of runs that did not commit, and now never can.
    """

    def __init__(self, folder: Location, lock: DiskLock | Lease) -> None:
        self._folder, self._lock = folder, lock
        self.may_have_committed = False
        for _ in range(ENTRIES):
            self._stamp = (folder / MANIFEST).stamp()
            self.current, places = read_manifest(folder), places_in(folder)
            self.permissions = Permissions.of(folder, self.current.files)
            if not (self.current.moves or (places and not folder.is_local)):
                break
            self.require_lock()
            if self._name_files():
                break
        else:
            raise self._overtaken()
        self.earlier = self._clear(places)

    def holds_lock(self) -> bool:
        return self._lock.held()

    def require_lock(self) -> None:
        if not self.holds_lock():
            raise self._overtaken()

    def commit(self, new: Manifest, place: Place) -> None:
        """If this raises, `new` never becomes current, unless the job `may_have_committed`."""
        self.require_lock()
        self.may_have_committed = True
        try:
            if not self._swap(new):
                raise self._overtaken()
        except BaseException:
            if not self._has_committed(place):
                self.may_have_committed = False
                raise
        try:
            if self.current == new and self._name_files():
                place.delete()
        except (InputError, JobError, OSError, KeyboardInterrupt) as error:
            warnings.warn(
                f"{self._folder}: the result is published, but its files may not yet have their "
                f"plain names ({error or 'interrupted'}); the next job here gives them those",
                stacklevel=2,
            )

    def _has_committed(self, place: Place) -> bool:
        """A request that failed may still arrive, so the stamp that it names is first used up."""
        try:
            if not self._folder.is_local:
                (self._folder / MANIFEST).swap(self.current.encode(), self._stamp)
            self._stamp = (self._folder / MANIFEST).stamp()
            self.current = read_manifest(self._folder)
        except (InputError, JobError) as error:
            raise JobError(
                f"the result may or may not be published ({error})",
                "run the job again with " + Arg("resume", True),
                at=self._folder,
                kind="storage",
            ) from None
        return place.root.name in self.current.jobs

    def _swap(self, manifest: Manifest) -> bool:
        file, data = self._folder / MANIFEST, manifest.encode()
        if (stamp := file.swap(data, self._stamp)) is None:
            stamp = file.stamp()
            if not stamp or file.read_bytes() != data:  # or else only the reply was lost
                return False
        self.current, self._stamp = manifest, stamp
        self.permissions.apply(file, MANIFEST)
        return True

    def _name_files(self) -> bool:
        """Any part of this may have been done before. False if the manifest changed meanwhile."""
        folder, manifest = self._folder, self.current
        moves = [file for file in manifest.moves if stays_within(folder, file.name)]
        stale = [name for name in manifest.stale if stays_within(folder, name)]
        for_each(folder, self._delete, stale)
        for parent in sorted(parents_of(stale), reverse=True):
            remove_if_empty(folder / parent)
        for_each(folder, _move, [file for file in moves if file.name != REPORT])
        for_each(folder, _move, [file for file in moves if file.name == REPORT])
        return self._swap(manifest.named())

    def _delete(self, name: str) -> None:
        """A later version may bring the name back, even with the same bytes and ETag."""
        file, mark = self._folder / name, self.current.files[REPORT]
        if not file.entry():
            return
        if file.is_local:
            file.delete()
            return
        with suppress(Missing, Changed):
            mark.location.copy_to(file)
            entry = file.entry()
            sized = entry and mark.checksum and entry.size == mark.checksum.size
            if entry and sized and entry.checksum() == mark.checksum:
                file.delete(entry.stamp)

    def _clear(self, places: list[Place]) -> list[Place]:
        """Delete what finished and killed jobs left, and give the other places."""
        folder, jobs = self._folder, set(self.current.jobs)
        if places:
            clear_journal(folder)
        for place in places:
            if place.root.name in jobs:
                place.delete()
        if places:
            folder.abort_uploads(self.current.files.__contains__)  # copies that were cut short
        for file in filter(is_cut_short, folder.list() if folder.is_local else ()):
            file.delete()
        return [place for place in places if place.root.name not in jobs]

    def _overtaken(self) -> JobError:
        return JobError(
            "another job took over while this one was silent", at=self._folder, kind="changed"
        )


def _move(file: StoredFile) -> None:
    with suppress(Missing):  # its place has gone, so another job has made the move
        file.location.link_to(file.folder / file.name)


def for_each(folder: Location, act: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    return list(map(act, items)) if folder.is_local else concurrently(act, items)


def parents_of(names: Iterable[str]) -> set[str]:
    return {str(parent) for name in names for parent in PurePosixPath(name).parents[:-1]}


def stays_within(folder: Location, name: str) -> bool:
    """False if a link on the way to `name` leads out of the folder."""
    if not folder.is_local or "/" not in name:
        return True
    return Path(folder.path, name).parent.resolve().is_relative_to(Path(folder.path).resolve())


def remove_if_empty(folder: Location) -> None:
    """An object store has no empty folders."""
    if folder.is_local:
        with suppress(OSError):
            os.rmdir(folder.path)
