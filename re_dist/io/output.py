"""A job's output folder, which holds one whole version of a result, or none.

The job works in a place of its own (`places.py`), and its last act is to commit (`commit.py`).
"""

import itertools
import re
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from re_dist.errors import Arg, BadSetting, InputError, JobError, located
from re_dist.io.commit import Committer, for_each, parents_of, remove_if_empty, stays_within
from re_dist.io.locks import DiskLock, Lease
from re_dist.io.manifest import MANIFEST, WORK, Add, Manifest, StoredFile, is_inside
from re_dist.io.places import BUILD, Place
from re_dist.io.published import Folder, Published
from re_dist.io.report import REPORT, encode_report, parse_report
from re_dist.io.scratch import scratch_folder
from re_dist.io.storage import Checksum, Entry, Location, checksum_of
from re_dist.io.storage.disk import flush
from re_dist.io.storage.failures import NO_SPACE, disk_full
from re_dist.io.storage.uris import NOT_UTF8

_SMALL_BYTES = 2 << 20  # such files are sent together; more saves waiting, and takes more memory


class OutputFolder:
    """Locks a folder, stages files, and publishes them with a report, or leaves no trace.

    `finished` is the result that `resume` found, and None if there is work to do, as there always
    is with `overwrite`. `checkpoints` outlive a failed job. With `resume` they begin as those of an
    earlier run, if `is_own` says of their folder that they are this job's.
    """

    def __init__(
        self,
        uri: Folder,
        *,
        overwrite: bool = False,
        resume: bool = False,
        kind: str = BUILD,
        is_own: Callable[[Location], bool] = lambda checkpoints: True,
    ) -> None:
        self.location = Location.parse(uri)
        self.finished: Published | None = None
        self.adds: tuple[Add, ...] = ()
        self._overwrite, self._resume, self._kind, self._is_own = overwrite, resume, kind, is_own
        self._adopted: dict[str, StoredFile] = {}
        self._discarded: set[str] = set()
        self._beside: set[str] = set()
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        if re.search(NOT_UTF8, self.location.path):
            raise BadSetting(
                f"{str(self.location)!r}: is not UTF-8, so FAISS and Arrow could not open what is "
                "written there",
                "rename that folder",
                "choose another",
            )
        if self.location.entry() is not None:
            raise BadSetting("is a file, and the output must be a folder", at=self.location)
        try:
            self._committer = Committer(self.location, self._lock())
            self._take_place()
        except BaseException:
            self._exits.close()
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._exits.close()
        if isinstance(error, OSError) and error.errno in NO_SPACE:
            disk = self.location if self.location.is_local else tempfile.gettempdir()
            raise disk_full(disk) from error

    @property
    def checkpoints(self) -> Location:
        return self._place.checkpoints

    def path(self, name: str) -> Path:
        """A local path at which to write the file, or make the folder, that will be `name`."""
        self._claim(name)
        self._claim_from_user(name)
        (self._staging / name).parent.mkdir(parents=True, exist_ok=True)
        return self._staging / name

    def beside(self, name: str) -> Path:
        """As `path`, for a folder that appears with the result, and is no part of it."""
        self._beside.add(name)
        return self.path(name)

    def adopt(self, file: StoredFile) -> None:
        """Have `publish` take a file from under `checkpoints`, or keep one of the old version."""
        self._claim(file.name)
        is_new = file.location.path.startswith(f"{self.checkpoints.path}/")
        new = StoredFile.at(self.location, file.name, file.location, file.checksum)
        self._adopted[file.name] = new if is_new else self._committer.current.files[file.name]

    def discard(self, names: Iterable[str]) -> None:
        """Have `publish` delete these files too, with those of the old version."""
        self._discarded.update(names)

    def publish(self, report: Mapping[str, Any]) -> dict[str, Any]:
        """Commit the staged and adopted files and the report, and give that as it was stored."""
        if self.finished is not None:
            raise self._refusal()
        self._committer.require_lock()
        old, staged = self._committer.current, self._gather()
        extras = {n: staged.pop(n) for n in list(staged) if n.partition("/")[0] in self._beside}
        adopted = for_each(self.location, self._sealed, self._adopted.values())
        files = {file.name: file for file in adopted} | staged
        text = encode_report(report, list(files)).encode()
        (self._place.staging / REPORT).write_bytes(text)
        files[REPORT] = self._staged(REPORT, checksum_of([text]))
        ours, names = old.files.keys() | self._discarded, files.keys() | extras.keys()
        spares = self._set_aside(names, ours)
        new = Manifest(
            version=old.version + 1,
            files=files,
            jobs=(*old.jobs, self._place.root.name),
            adds=self.adds,
            extras=extras | {spare.name: spare for spare in spares.values()},
            stale=tuple(sorted((ours | spares.keys()) - names)),
        )
        for file in filter(lambda file: file not in spares.values(), new.moves):
            self._committer.permissions.apply(file.location, file.name)
        self._committer.commit(new, self._place)
        for name, spare in spares.items():
            warnings.warn(
                f"{self.location / name} was in the way, and is now {spare.name}", stacklevel=2
            )
        return parse_report(text, self.location) or {}

    def _lock(self) -> DiskLock | Lease:
        folder = self.location
        here = Path(folder.path)
        absent = [path for path in (here, *here.parents) if folder.is_local and not path.exists()]
        for created in (*map(Location.parse, reversed(absent)), folder / WORK):
            self._exits.callback(remove_if_empty, created)
        with located(folder):
            lock = (DiskLock if folder.is_local else Lease)(folder / WORK)
        self._exits.callback(_quietly, lock.release)
        return lock

    def _take_place(self) -> None:
        current, earlier = self._committer.current, self._committer.earlier
        if not current.files:
            self._claim_from_user(REPORT)
        elif not self._overwrite:
            if not self._resume:
                raise self._refusal()
            self.finished = Published.of(self.location, current)
            return
        # Nothing says whether the place of an earlier release is a build's or an edit's.
        alike = (place for place in earlier if place.kind == self._kind or not place.number)
        last = next(filter(Place.has_checkpoints, alike), None)
        if last and not (self._resume or self._overwrite):
            raise InputError(
                "holds the checkpoints of an unfinished job",
                "pass "
                + Arg("resume", True)
                + " to go on from them, or "
                + Arg("overwrite", True)
                + " to start afresh",
                at=self.location,
                kind="exists",
            )
        resumed = last if last and self._resume and self._is_own(last.checkpoints) else None
        self._place = Place.new(self.location, self._kind, earlier)
        self._exits.callback(_quietly, self._leave_place)
        self._place.start()
        self._committer.permissions.apply_to_place(self._place.root)
        if resumed:
            self._place.take_over(resumed)
        for place in earlier:
            if self._kind in (BUILD, place.kind) or place == resumed:
                place.delete()

    def _leave_place(self) -> None:
        """Only checkpoints stay, and only for as long as a later run could use them."""
        if self._committer.may_have_committed:
            return
        if self._place.has_checkpoints() and self._committer.holds_lock():
            self._place.root.abort_uploads(lambda name: True)
            self._place.staging.delete_tree()
        else:
            self._place.delete()

    @cached_property
    def _staging(self) -> Path:
        if self.location.is_local:
            return Path(self._place.staging.path)
        return self._exits.enter_context(scratch_folder())

    def _staged(self, name: str, checksum: Checksum | None) -> StoredFile:
        return StoredFile.at(self.location, name, self._place.staging / name, checksum)

    def _gather(self) -> dict[str, StoredFile]:
        """Make the files that were written by their `path` durable in the job's place."""
        if "_staging" not in vars(self):
            return {}

        def keep(entry: Entry) -> StoredFile:
            name = Path(entry.location.path).relative_to(self._staging).as_posix()
            if self.location.is_local:
                flush(entry.location.path)
                flush(entry.location.parent.path)
            else:
                entry.location.copy_to(self._place.staging / name)
            return self._staged(name, entry.checksum())

        entries = Location.parse(self._staging).entries()
        kept = for_each(self.location, keep, [e for e in entries if e.size <= _SMALL_BYTES])
        kept += [keep(entry) for entry in entries if entry.size > _SMALL_BYTES]
        return {file.name: file for file in kept}

    def _sealed(self, file: StoredFile) -> StoredFile:
        """With a checksum, which a kept file of an earlier release lacks."""
        if file.checksum is None:
            return StoredFile(file.folder, file.name, file.path, file.entry().checksum())
        if file.path != file.name and file.location.entry() is None:
            raise JobError("has vanished", "run the job again", at=file.location, kind="changed")
        return file

    def _set_aside(self, names: set[str], ours: set[str]) -> dict[str, StoredFile]:
        """The user's own files that are in the way of `names`, each staged under a spare name."""
        folder, spares = self.location, {}
        for name in names if folder.is_local else ():
            if (folder / name).is_folder():
                raise InputError(
                    "is a folder", "move it", "choose another", at=folder / name, kind="exists"
                )
            if not stays_within(folder, name):
                raise InputError(
                    "is a link out of the folder", "move it", at=(folder / name).parent
                )
        new = sorted((names | parents_of(names)) - ours)
        for name in itertools.compress(new, for_each(folder, lambda n: (folder / n).entry(), new)):
            self._claim_from_user(name)
            numbered = (f"{name}.{number}.bak" for number in itertools.count(1))
            spare = next(spare for spare in numbered if not (folder / spare).exists())
            spares[name] = self._staged(spare, None)
            (folder / name).link_to(spares[name].location)
        return spares

    def _refusal(self) -> InputError:
        return InputError(
            "holds a finished result",
            "pass " + Arg("overwrite", True) + " to replace it",
            "choose another folder",
            at=self.location,
            kind="exists",
        )

    def _claim(self, name: str) -> None:
        if name in (REPORT, MANIFEST) or not is_inside(name):
            raise ValueError(f"{name!r} cannot name an output file")
        if self.finished is not None:
            raise self._refusal()

    def _claim_from_user(self, name: str) -> None:
        if not self._overwrite and (self.location / name).entry() is not None:
            raise InputError(
                "exists, and belongs to no result of re-dist",
                "choose another folder",
                "pass " + Arg("overwrite", True) + " to have it renamed",
                at=self.location / name,
                kind="exists",
            )


def _quietly(tidy: Callable[[], None]) -> None:
    """Tidying up hides no error of the job's own. The next job clears what this cannot."""
    with suppress(InputError, JobError):
        tidy()
