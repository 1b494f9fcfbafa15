"""The job that adds rows to an index, in the place of those with the same ids if asked to."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.engine.job import Job
from re_dist.engine.session import Report, Session
from re_dist.engine.tasks import run_tasks
from re_dist.errors import Arg, BadSetting, InputError
from re_dist.index.build.drift import after_add
from re_dist.index.build.given import GivenQueries
from re_dist.index.build.pipeline import Delta, Trained
from re_dist.index.build.tuning import StandingTarget, Target, held_back
from re_dist.index.edit.old import OldIndex, Removal, standing_target
from re_dist.index.edit.remove import apply_removal, read_removal
from re_dist.index.edit.retries import record_add, was_added
from re_dist.index.evaluate.base import Given, recorded_inputs
from re_dist.index.evaluate.job import depth_of, require_lists
from re_dist.index.evaluate.measure import require_measurable
from re_dist.index.folder.ids import INTEGERS, ROW_NUMBERS, STRINGS, Numbering
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.report import repeats_ids
from re_dist.index.folder.stored import Folder, numbering_of, read_index, rows_by_file
from re_dist.index.inputs.sources import Source, digest, record_of, require_dimension
from re_dist.index.model.factory import Factory
from re_dist.index.model.queries import QUERY_ROWS, drawn
from re_dist.index.settings import IndexSettings
from re_dist.index.write.contents import Contents
from re_dist.index.write.draft import Draft
from re_dist.index.write.encoding import require_room
from re_dist.index.write.ids.files import given_ids, string_ids
from re_dist.index.write.placement import stays_on_disk
from re_dist.index.write.resolving import ResolvedIds
from re_dist.index.write.summary import with_expected_scan
from re_dist.io.manifest import Add
from re_dist.io.rows import NoRows, Rows
from re_dist.io.storage import Location
from re_dist.io.storage.location import COPIED_BYTES
from re_dist.vectors.metric import on_metric

_NOTHING_ADDED = {"added": 0, "replaced": 0}


def add_rows(
    session: Session,
    source: Source,
    settings: IndexSettings,
    index: Folder,
    remove: Any,
    train: Any,
    queries: Any,
) -> Report:
    """The rows with the ids in `remove` go first. Rows to `train` on are refused."""
    old = PinnedIndex(read_index(index))
    before, in_place = old.report, old.folder.is_same(Location.parse(session.output))
    _require_trained_settings(settings, before, train is not None)
    if queries is not None and settings.target_recall is None and not before.get("target"):
        raise BadSetting(
            "an add trains nothing, so " + Arg("queries") + " can only tune it",
            "give " + Arg("target_recall"),
            "leave them out",
        )
    if settings.target_recall is None and depth_of(before, settings.k) != depth_of(before, None):
        raise BadSetting(Arg("k") + " is the depth of a target", "give " + Arg("target_recall"))
    typed, source, real = source.options(), source.as_built(before), None
    if queries is not None:
        real = GivenQueries.read(queries, source, before, settings.training.seed)
    try:
        rows = source.open()
    except NoRows as error:
        session.say(f"{error}, so none are added")
        if remove is None and in_place:
            return session.unchanged() | _NOTHING_ADDED
        removal = _removal([] if remove is None else remove, before["ids"], source)
        return (
            apply_removal(session, old, removal, _target(settings, before, real)) | _NOTHING_ADDED
        )
    start = _addition(old, source, rows, settings, remove)
    delta, adds = start.delta, old.version.manifest.adds
    if session.resume and in_place and not delta.replaces:
        distinct = delta.kind != ROW_NUMBERS and bool(delta.remedy) and remove is None
        if was_added(adds, digest(start.known_by), rows, distinct=distinct):
            session.say("already finished")
            return session.unchanged()
    chosen = {"memory": settings.memory_bytes, "replace": delta.replaces, **typed}
    inputs = {"added": start.fingerprint, "added to": digest(before)} | start.removed
    inputs |= {"queries": real.rows.fingerprint()} if real else {}
    target = _target(settings, before, real, Given(rows, delta.kind, source.skip_invalid))
    return start.edit(session, chosen, inputs, target)


@dataclass(frozen=True, kw_only=True)
class Addition(OldIndex):
    """The start of an edit that adds the rows of a `source`, which have this `fingerprint`."""

    source: Source
    fingerprint: Report

    @property
    def removed(self) -> Report:
        return {"removed": self.removal.digest()} if self.removal else {}

    @property
    def known_by(self) -> Report:
        return self.fingerprint | self.removed

    def adds(self, job: Job) -> tuple[Add, ...]:
        if self.delta.replaces:
            return super().adds(job)
        run = partial(run_tasks, job, reserve=COPIED_BYTES, marker=None)
        return *super().adds(job), record_add(digest(self.known_by), self.delta.rows, run)

    def contents(self, job: Job) -> Contents:
        before = self.index.report
        factory, shards = Factory.parse(before["factory"]), len(rows_by_file(before))
        require_room(job, self.delta.rows, factory, shards)
        return super().contents(job)

    def describe(
        self, job: Job, trained: Trained, rows: Rows, ids: ResolvedIds, draft: Draft
    ) -> Report:
        before, delta = self.index.report, self.delta
        sample = drawn(job, on_metric(rows, delta.metric), QUERY_ROWS, 0)
        return super().describe(job, trained, rows, ids, draft) | {
            "lists": with_expected_scan(draft.form, draft.sizes, sample),
            "drift": after_add(job, draft.form.model, sample, before, draft.gained, draft.sizes),
            "added": rows.n,
            "replaced": sum(ids.dropped.values()) - ids.removed,
            "repeated_ids": not delta.remedy,
            "sources": [
                *before["sources"],
                record_of(self.source, self.fingerprint, rows, delta.kind),
            ],
        }


def _addition(
    old: PinnedIndex, source: Source, rows: Rows, settings: IndexSettings, remove: Any
) -> Addition:
    before, replaces, memory = old.report, bool(settings.replace), settings.memory_bytes
    metric, d, factory = before["metric"], before["dimension"], Factory.parse(before["factory"])
    if not before["rows_added"]:
        source.require_ids_chosen(rows)
    require_dimension(rows, d, "the index has")
    kind = Numbering.of(rows, has_ids=source.has_ids).kind
    kind = STRINGS if (kind, before["ids"]) == (INTEGERS, STRINGS) else kind
    numbering = _numbering(before, kind, replaces)
    read = string_ids if kind == STRINGS else partial(given_ids, factory=factory)
    renew = "pass " + Arg("replace", True) + " to give ids that the index holds their new vectors"
    remedy = "give each new row its own id" if replaces else renew
    removal = None if remove is None else _removal(remove, kind, source)
    delta = Delta(
        rows=rows,
        metric=metric,
        numbering=numbering,
        kind=kind,
        read_ids=read if kind == numbering.kind else partial(_row_numbers, numbering.seen),
        skip_invalid=source.skip_invalid,
        replaces=replaces,
        removed=[removal.ids] if removal else (),
        remedy="" if settings.repeated_ids or repeats_ids(before) else remedy,
    )
    total, copies = before["rows"] + rows.n, len(rows_by_file(before))
    on_disk = before["on_disk"] and memory is None
    on_disk = on_disk or stays_on_disk(factory, total, d, metric, memory, copies)
    return Addition(
        index=old,
        delta=delta,
        removal=removal,
        on_disk=on_disk,
        source=source,
        fingerprint=rows.fingerprint(),
    )


def _removal(ids: Any, kind: str, source: Source) -> Removal:
    """The list may have the input's column of ids among others."""
    with suppress(InputError):
        return read_removal(ids, kind, source.id_column)
    return read_removal(ids, kind, None)


def _target(
    settings: IndexSettings, before: Report, real: GivenQueries | None, *added: Given
) -> Target | StandingTarget:
    if settings.target_recall is None:
        return standing_target(before, held_back(real), *added)
    require_lists(before)
    rows, k = before["rows"] + sum(each.rows.n for each in added), depth_of(before, settings.k)
    require_measurable(rows - 1, settings.target_recall, k)
    return Target(settings.target_recall, k, recorded_inputs(before, *added), held_back(real))


def _require_trained_settings(settings: IndexSettings, before: Report, trains: bool) -> None:
    usual = IndexSettings(memory=settings.memory).as_json() | {"train": False}
    own = {name: before[name] for name in ("metric", "factory")}
    own["shards"] = len(before["shards"] or ())
    for name, value in (settings.as_json() | {"train": trains}).items():
        if value != usual.get(name) and value != own.get(name):  # repeating its own does no harm
            shards = f", in {own['shards']:,} shards" * bool(own["shards"])
            raise BadSetting(
                Arg(name) + f" cannot be chosen when adding: {before['factory']} with "
                f"the metric {before['metric']} is already trained{shards}",
                "leave it out",
            )


def _numbering(before: Report, kind: str, replaces: bool) -> Numbering:
    """That of the index, once it takes rows with ids of this `kind`."""
    numbering = numbering_of(before)
    if replaces and kind == ROW_NUMBERS:
        raise BadSetting(
            Arg("replace", True) + " needs the new rows' ids",
            "give them with " + Arg("id_column") + " or " + Arg("ids"),
        )
    if not numbering.held:
        return replace(numbering, kind=kind)
    if kind != numbering.kind and not (
        replaces and (numbering.kind, kind) == (ROW_NUMBERS, INTEGERS)
    ):
        raise InputError(
            f"the index's ids are {numbering.kind}, and those of the new rows are {kind}",
            "use " + Arg("id_column") + " as when it was built",
        )
    return numbering


def _row_numbers(seen: int, rows: Rows, start: int, stop: int) -> pa.Array:
    """Given ids that stand for row numbers. A later one would clash with a row yet to come."""
    ids = given_ids(rows, start, stop)
    numbers = ids.to_numpy()
    for at in np.flatnonzero((numbers < 0) | (numbers >= seen))[:1].tolist():
        raise InputError(
            f"has the id {numbers[at]}, and the index's ids are the row numbers 0 to {seen - 1}",
            "add new rows without ids",
            at=rows.locate(start + at),
        )
    return ids
