"""Tuning a draft for a recall before it is published, and the evaluation that comes with it."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

from re_dist.engine.checkpoints import Checkpoints
from re_dist.engine.job import Job
from re_dist.errors import InputError
from re_dist.index.build.given import GivenQueries
from re_dist.index.evaluate.base import Given
from re_dist.index.evaluate.job import EVALUATION, require_reached
from re_dist.index.evaluate.measure import measure, require_measurable
from re_dist.index.write.draft import Draft, with_nprobe
from re_dist.io.inputs import open_rows
from re_dist.io.manifest import MANIFEST
from re_dist.io.output import OutputFolder
from re_dist.io.published import read_published
from re_dist.io.rows import Rows


@dataclass(frozen=True)
class Target:
    """A `recall` to reach, and the `inputs` in which to find the true neighbours.

    With no `queries`, rows of the index are held back to serve as them.
    """

    recall: float
    inputs: Sequence[Given]
    queries: Rows | None = None

    @classmethod
    def of(
        cls, recall: float, inputs: Sequence[Given], rows: int, real: GivenQueries | None
    ) -> Self:
        require_measurable(rows - 1, recall)
        return cls(recall, inputs, open_rows(real.held_back) if real else None)


def tune(job: Job, folder: OutputFolder, draft: Draft, target: Target) -> Draft:
    """With the least nprobe that reaches the target. Its report has the evaluation as `tuning`."""
    assert job.checkpoints is not None
    require_measurable(draft.index.report["rows"] - 1, target.recall)
    own = replace(job, checkpoints=Checkpoints(job.checkpoints.location / "tuning", {}), timings={})
    settings, began = {"nprobe": None, "target_recall": target.recall}, time.perf_counter()
    with draft.index as index, OutputFolder(folder.beside(EVALUATION)) as beside:
        with job.timing("tuning"):
            tuning = measure(
                own, beside.path, index, target.inputs, queries=target.queries, target=target.recall
            )
        require_reached(tuning := {"settings": settings, **tuning})
        beside.publish({"command": "evaluate", **tuning, **own.account(began)})
        if tuning["chosen_nprobe"] != index.report["nprobe"]:
            draft = with_nprobe(job, index, tuning)
    return draft.with_report({"tuning": tuning})


def discard_evaluation(folder: OutputFolder) -> None:
    """Have the files of the old index's evaluation go with it. Any others there are the user's."""
    place = folder.location / EVALUATION
    if place.is_local and os.path.islink(place.path):
        return
    with suppress(InputError):
        found = read_published(place, lambda found: found)
        if found.report.get("command") == "evaluate":
            folder.discard(f"{EVALUATION}/{name}" for name in (MANIFEST, *found.manifest.files))
