"""A job that writes a folder: its lock, checkpoints, workers and report."""

import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.core.loop import Observer
from re_dist.engine.checkpoints import Checkpoints, require_same
from re_dist.engine.job import Job, open_job
from re_dist.engine.parts import pieces
from re_dist.engine.resources import Resources
from re_dist.engine.sizing import OutOfMemory
from re_dist.errors import InputError, JobError
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows, Unreachable
from re_dist.io.storage import Inaccessible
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

    def run(
        self,
        command: str,
        settings: Mapping[str, Any],
        inputs: Mapping[str, Any],
        work: Callable[[Job, OutputFolder], Report],
        rows: Rows | None = None,
    ) -> Report:
        """Publish the files and the report of `work`, unless `resume` finds them finished.

        `settings` and `inputs`, which holds fingerprints, must be the same for a job to resume.
        The `rows` that it will read are fetched from the disk while a private Ray starts.
        """
        began = time.perf_counter()
        identity = {"command": command, "settings": dict(settings), "fingerprint": dict(inputs)}
        with OutputFolder(self.output, overwrite=self.overwrite, resume=self.resume) as folder:
            if folder.finished is not None:
                before = {key: folder.finished.get(key) for key in identity}
                require_same(before, identity, folder.location)
                self.say("already finished")
                return folder.finished
            fresh = not folder.checkpoints.exists()
            checkpoints = Checkpoints(folder.checkpoints, identity)
            try:
                checkpoints.claim()
                if rows is not None and self.resources.uses_ray and not self.resources.cluster:
                    threading.Thread(target=rows.expect, daemon=True).start()
                with open_job(
                    self.resources, checkpoints=checkpoints, observe=self.observe, say=self.say
                ) as job:
                    report = {**identity, **work(job, folder)}
                    report["workers"] = job.pool.size if self.resources.uses_ray else None
                    report["workers_lost"] = job.pool.lost
            except BaseException as error:
                with suppress(InputError, JobError):
                    if fresh and (_spoils(error) or not checkpoints.hold_work()):
                        folder.checkpoints.delete_tree()
                raise
            report["timings"] = job.timings | {"total": time.perf_counter() - began}
            folder.publish(report)
            return report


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
