"""The stages of every job that writes an index. An edit is a build whose model is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import pyarrow as pa

from re_dist.engine.job import Job
from re_dist.engine.session import Report
from re_dist.errors import Words
from re_dist.index.build.tuning import StandingTarget, Target, discard_evaluation
from re_dist.index.folder.ids import ROW_NUMBERS, Numbering
from re_dist.index.inputs.sources import checked
from re_dist.index.write.contents import Contents
from re_dist.index.write.draft import WRITTEN, Change, Draft, write_draft
from re_dist.index.write.encoding import encode_rows
from re_dist.index.write.files import Form
from re_dist.index.write.ids.files import collect_ids, given_ids
from re_dist.index.write.placement import place
from re_dist.index.write.resolving import IdResolver, ResolvedIds
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.vectors.metric import on_metric


@dataclass(frozen=True, kw_only=True)
class Delta:
    """The `rows` that go in, which may be none, and the ids that are `removed` before that.

    `numbering` is that of the index so far, and `kind` is that of the ids that `read_ids` gives.
    If ids must be distinct, `remedy` says what to do about one that repeats.
    """

    rows: Rows
    metric: str
    numbering: Numbering
    kind: str
    read_ids: Callable[[Rows, int, int], pa.Array] = given_ids
    skip_invalid: bool = False
    replaces: bool = False
    removed: Sequence[pa.Array] = ()
    remedy: Words = ""


class Trained(NamedTuple):
    """The `form` of the files, what the `report` says of its training, and its training `rows`."""

    form: Form
    report: Report
    rows: Rows


class Start(Protocol):
    """What a job starts from: nothing, or an index that exists."""

    def contents(self, job: Job) -> Contents:
        """It first refuses work that would not fit."""

    def trained(self, job: Job, old: Contents, rows: Rows) -> Trained: ...

    def describe(
        self, job: Job, trained: Trained, rows: Rows, ids: ResolvedIds, draft: Draft
    ) -> Report:
        """The keys of the report that depend on the start."""


def make_version(
    start: Start, delta: Delta, target: Target | StandingTarget, job: Job, folder: OutputFolder
) -> Report:
    """Hand `folder` the files of the next version, and give its report."""
    old = start.contents(job)
    rows = checked(job, delta.rows, delta.metric, "valid", skip_invalid=delta.skip_invalid)
    ids = _resolve_ids(job, old, delta, rows)
    trained = start.trained(job, old, rows)
    change = _encode(job, old, delta, rows, ids, trained.form)
    draft = write_draft(job, folder.location, old, trained.form, change)
    report = trained.report | start.describe(job, trained, rows, ids, draft)
    draft = draft.with_report(report | {"duplicates": ids.duplicates})
    discard_evaluation(folder)
    return target.tune(job, folder, draft).hand_over(folder)


def _resolve_ids(job: Job, old: Contents, delta: Delta, rows: Rows) -> ResolvedIds:
    assert job.checkpoints is not None
    has_ids = rows.n and delta.kind != ROW_NUMBERS
    new = collect_ids(job, "new", rows, delta.read_ids) if has_ids else ()
    resolver = IdResolver(
        kind=delta.kind,
        count=delta.numbering.held + rows.n,
        folder=job.checkpoints.location / WRITTEN,
        old=old,
        new=new,
        removed=delta.removed,
        replaced=new if delta.replaces else (),
    )
    ids = resolver.resolve(job, sum(map(len, delta.removed)) + rows.n * delta.replaces)
    if delta.remedy:
        ids.require_distinct(delta.remedy)
    return ids


def _encode(
    job: Job, old: Contents, delta: Delta, rows: Rows, ids: ResolvedIds, form: Form
) -> Change:
    left = {name: count - ids.dropped.get(name, 0) for name, count in old.rows.items()}
    shares = place(rows.n, left, {name for name in left if ids.dropped.get(name)})
    own = replace(delta.numbering, kind=delta.kind)
    runs = encode_rows(job, on_metric(rows, delta.metric), form.model, own, [*shares.values()])
    # Rows that take earlier row numbers use up no new ones.
    seen = delta.rows.n * (own == delta.numbering)
    return Change(
        delta.numbering.after(rows.n, seen),
        dict(zip(shares, runs, strict=True)),
        ids,
        by_position=own.after(rows.n, seen).by_position,
    )
