"""Tuning a draft for a recall before it is published, and the evaluation that comes with it."""

import os
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from re_dist.common.sizes import size_text
from re_dist.engine.checkpoints import Checkpoints
from re_dist.engine.job import Job
from re_dist.engine.session import Report
from re_dist.errors import Arg, InputError
from re_dist.index.build.given import GivenQueries
from re_dist.index.evaluate.base import Given
from re_dist.index.evaluate.cheapest import MARGIN, SHORTFALL, Tuner
from re_dist.index.evaluate.job import EVALUATION, depth_of, require_reached, target_record
from re_dist.index.evaluate.measure import (
    TUNING_BATCH,
    describe,
    measure,
    open_curve,
    require_measurable,
)
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.model.codecs.flat import Flat
from re_dist.index.model.factory import Factory
from re_dist.index.model.queries import TOP
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.write.draft import Draft, with_settings
from re_dist.io.inputs import open_rows
from re_dist.io.manifest import MANIFEST
from re_dist.io.output import OutputFolder
from re_dist.io.published import read_published
from re_dist.io.rows import Rows

CHANGED_SHARE = 0.1
"""An edit measures the recall again once so many of the rows have come or gone."""
LEAST_QUERIES, MOST_QUERIES, TRUTH_WORK = 500, 1000, 1 << 36
"""A target that nobody stated takes as many queries as so many multiply-adds find the truth for.

The fewest cost a row less than its encoding does, at any size.
"""


@dataclass(frozen=True)
class Target:
    """A `recall` that the user stated, and the `inputs` in which to find the true neighbours.

    With no `queries`, rows of the index are held back to serve as them.
    """

    recall: float
    k: int
    inputs: Sequence[Given]
    queries: Rows | None

    def tune(self, job: Job, folder: OutputFolder, draft: Draft) -> Draft:
        """Its report has the evaluation as `tuning`, which is also published beside the index."""
        require_measurable(draft.index.report["rows"] - 1, self.recall, self.k)
        own, began = _own(job), time.perf_counter()
        with draft.index as index, OutputFolder(folder.beside(EVALUATION)) as beside:
            with job.timing("tuning"):
                tuning = measure(
                    own,
                    beside.path,
                    index,
                    self.inputs,
                    queries=self.queries,
                    target=self.recall,
                    k=self.k,
                    margin=MARGIN,
                )
            require_reached(tuning := _with_settings(self.recall, tuning))
            beside.publish({"command": "evaluate", **tuning, **own.account(began)})
            return _tuned(job, draft, tuning)


@dataclass(frozen=True)
class StandingTarget:
    """The report's `target`: the default, or one that an earlier job set. Missing it fails no job.

    The `inputs` are opened only if it is due, which `queries` always make it.
    """

    inputs: Callable[[], Sequence[Given]]
    queries: Rows | None

    def tune(self, job: Job, folder: OutputFolder, draft: Draft) -> Draft:
        report = draft.index.report
        target, k = report.get("target"), depth_of(report, None)
        if not target or report["rows"] <= k:
            return draft
        if not self.queries and target["changed"] < CHANGED_SHARE * target["rows"]:
            return draft
        with draft.index:
            try:
                with job.timing("tuning"):
                    tuning = self._measured(_own(job), draft.index, target)
            except InputError as error:
                job.say(f"the search settings stay, as the recall cannot be measured: {error}")
                return draft.with_report({"target": target | {"not_measured": str(error)}})
            draft = _tuned(job, draft, _with_settings(target["recall"], tuning))
        if not (now := draft.index.report["target"])["reached"]:
            warnings.warn(_shortfall(draft.index.report, now), stacklevel=2)
        return draft

    def _measured(self, job: Job, index: PinnedIndex, target: Report) -> Report:
        if target["rests_on"] == "queries" and not self.queries:
            raise InputError("it was tuned for real queries", "give " + Arg("queries"))
        values, k = index.report["rows"] * index.report["dimension"], target["k"]
        # A query with fewer neighbours tells less.
        count = max(LEAST_QUERIES, min(MOST_QUERIES, TRUTH_WORK // values)) * (1 + (k < TOP))
        inputs = self.inputs()
        with open_curve(
            job, index, inputs, self.queries, k, TUNING_BATCH, held_back=count
        ) as curve:
            chosen, tuner = curve.stored, Tuner(curve)
            # Other settings would have every shard written again.
            enough = (
                target["recall"] if target["reached"] else (target["measured"] or 2) - SHORTFALL
            )
            if enough > 1 or curve.recall(chosen) < enough:
                chosen = tuner.cheapest(target["recall"]) or tuner.nearly_best()
            fewer = [max(1, chosen.nprobe // times) for times in (8, 4, 2)]
            return describe(job, index, curve, self.queries, chosen, fewer)


def unmeasured(recall: float, k: int) -> Report:
    """The report's `target` before any tuning."""
    unknown = dict.fromkeys(("measured", "reached", "rests_on"))
    return {"recall": recall, "k": k, **unknown, "rows": 0, "changed": 0}


def held_back(real: GivenQueries | None) -> Rows | None:
    return open_rows(real.held_back) if real else None


def _own(job: Job) -> Job:
    assert job.checkpoints is not None
    return replace(
        job, checkpoints=Checkpoints(job.checkpoints.location / "tuning", {}), timings={}
    )


def _with_settings(recall: float, tuning: Report) -> Report:
    return {"settings": {"nprobe": None, "target_recall": recall}, **tuning}


def _tuned(job: Job, draft: Draft, tuning: Report) -> Draft:
    report = draft.index.report
    if SearchSettings.from_json(tuning["chosen"]) != SearchSettings.from_json(report):
        draft = with_settings(job, draft.index, tuning)
        draft = draft.with_report({"rewritten": draft.rewritten} if "rewritten" in report else {})
    return draft.with_report({"tuning": tuning, "target": target_record(tuning)})


def _shortfall(report: Report, target: Report) -> str:
    exact = replace(Factory.parse(report["factory"]), transforms=(), codec=Flat(), refine=None)
    memory = exact.memory(report["rows"], report["dimension"], report["metric"])
    enough = report.get("memory_for_target") or memory
    return (
        "{factory} has a {k}@{k} of {measured:.3f}, short of the target of {recall:g}; ".format(
            factory=report["factory"], **target
        )
        + f"a new index with about {size_text(enough)} of memory would reach it"
    )


def discard_evaluation(folder: OutputFolder) -> None:
    """Have the files of the old index's evaluation go with it. Any others there are the user's."""
    place = folder.location / EVALUATION
    if place.is_local and os.path.islink(place.path):
        return
    with suppress(InputError):
        found = read_published(place, lambda found: found)
        if found.report.get("command") == "evaluate":
            folder.discard(f"{EVALUATION}/{name}" for name in (MANIFEST, *found.manifest.files))
