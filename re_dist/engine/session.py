"""A job that writes a folder: its lock, checkpoints, workers and report."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.core.loop import Observer
from re_dist.engine.checkpoints import Checkpoints
from re_dist.engine.identity import Identity, OtherJob, other_job
from re_dist.engine.job import Job, open_job
from re_dist.engine.parts import pieces
from re_dist.engine.resources import Resources
from re_dist.engine.sizing import OutOfMemory
from re_dist.errors import InputError, JobError
from re_dist.io.output import OutputFolder
from re_dist.io.places import BUILD, EDIT
from re_dist.io.published import Published
from re_dist.io.report import REPORT
from re_dist.io.rows import Rows, Unreachable
from re_dist.io.storage import Changed, Inaccessible, Location, TransientError
from re_dist.io.subset import without
from re_dist.io.views import UnitRows

Report = dict[str, Any]


@dataclass(frozen=True)
class Session:
    """Where and how a job runs. Nothing here changes its result."""

    output: Any  # a path, a URL or a Location
    resources: Resources = field(default_factory=Resources)
    overwrite: bool = False
    resume: bool = False
    observe: Observer | None = None
    say: Callable[[str], None] = lambda message: None
    kind: str = BUILD

    def editing(self, folder: Location) -> Self:
        """For a job whose result takes the place of the one that it reads."""
        return replace(self, output=folder, overwrite=True, kind=EDIT)

    def run(
        self,
        command: str,
        settings: Mapping[str, Any],
        inputs: Mapping[str, Any],
        work: Callable[[Job, OutputFolder], Report],
        reads: Sequence[Rows] = (),
    ) -> Report:
        """Publish the files and the report of `work`, unless `resume` finds them finished.

        `settings` and `inputs`, which holds fingerprints, must be the same for a job to resume.
        The rows that it `reads` must stay as they are until it ends.
        """
        began, identity = time.perf_counter(), Identity.of(command, settings, inputs, reads)
        is_own = partial(self._is_own, identity)
        with OutputFolder(
            self.output, overwrite=self.overwrite, resume=self.resume, kind=self.kind, is_own=is_own
        ) as folder:
            if folder.finished is not None:
                return self._finished(identity, folder.finished)
            checkpoints = Checkpoints(folder.checkpoints, identity.record)
            with _kept_if_useful(checkpoints, identity):
                checkpoints.claim()
                for rows in reads if self.resources.uses_ray and not self.resources.cluster else ():
                    threading.Thread(target=rows.expect, daemon=True).start()  # while Ray starts
                with open_job(
                    self.resources, checkpoints=checkpoints, observe=self.observe, say=self.say
                ) as job:
                    done = work(job, folder)
                    report = {**identity.record, **job.account(began), **done}
            return folder.publish(report)

    def unchanged(self) -> Report:
        """For an edit that has nothing to do, beyond finishing the moves of one that was killed."""
        with OutputFolder(self.output, resume=True) as folder:
            assert folder.finished is not None
            return folder.finished.report

    def _is_own(self, identity: Identity, checkpoints: Location) -> bool:
        owner = Checkpoints(checkpoints, {}).owner()
        with suppress(OtherJob) if self.overwrite else nullcontext():
            if owner and identity.matches(*owner, Location.parse(self.output)):
                return True
        self.say("starting afresh, as the checkpoints are not known to be this job's")
        return False

    def _finished(self, identity: Identity, found: Published) -> Report:
        if not identity.matches(found.report, found.file(REPORT).entry().modified, found.folder):
            cause = "an earlier release knew the input only by a sample, and it may have changed"
            raise other_job(cause, found.folder)
        found.check()
        self.say("already finished")
        return found.report


@contextmanager
def _kept_if_useful(checkpoints: Checkpoints, identity: Identity) -> Iterator[None]:
    """Around a job's work. An input that changed under it is the cause of any other failure."""
    fresh = not checkpoints.location.exists()
    try:
        try:
            yield
        except (InputError, JobError) as error:
            if not isinstance(error, TransientError):
                identity.require_unchanged()
            raise
        identity.require_unchanged()
    except BaseException as error:
        with suppress(InputError, JobError):
            useless = fresh and (_spoils(error) or not checkpoints.hold_work())
            if useless or isinstance(error, Changed):
                checkpoints.location.delete_tree()
        raise


def _spoils(error: BaseException) -> bool:
    """Whether the remedy is to change the input, which makes the checkpoints useless."""
    passing = Inaccessible | Unreachable | OutOfMemory
    return isinstance(error, InputError) and not isinstance(error, passing)


def valid_rows(job: Job, rows: Rows, metric: str, stage: str = "valid") -> Rows:
    """`rows` without those that would be refused, found by one pass on the workers."""

    def find() -> Arrays:
        checked = UnitRows(rows) if metric == "cosine" else rows
        return {"invalid": np.concatenate(list(job.map(_invalid, checked, pieces(rows))))}

    with job.timing("reading"):
        invalid = job.once(stage, find)["invalid"]
    if len(invalid):
        job.say(f"left out {len(invalid):,} invalid rows; the first is {rows.locate(invalid[0])}")
    return without(rows, invalid)


def _invalid(rows: Rows, start: int, stop: int) -> np.ndarray:
    return rows.invalid(start, stop)
