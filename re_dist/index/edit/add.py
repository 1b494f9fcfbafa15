"""The job that adds rows to an index, in the place of those with the same ids if asked to."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from re_dist.engine.job import Job
from re_dist.engine.session import Report, Session
from re_dist.errors import InputError
from re_dist.index.edit.change import Change, apply, begin, in_place
from re_dist.index.edit.drift import after_add
from re_dist.index.folder.ids import INTEGERS, ROW_NUMBERS, STRINGS, Numbering
from re_dist.index.folder.report import repeats_ids
from re_dist.index.folder.stored import Folder, numbering_of, rows_by_file
from re_dist.index.inputs.sources import Source, checked, digest, record_of, require_dimension
from re_dist.index.model.factory import Factory
from re_dist.index.model.queries import QUERY_ROWS, drawn
from re_dist.index.settings import IndexSettings
from re_dist.index.write.contents import read_contents
from re_dist.index.write.encoding import encode_rows, require_room
from re_dist.index.write.ids.files import collect_ids, given_ids, string_ids
from re_dist.index.write.ids.resolving import IdResolver, ResolvedIds
from re_dist.index.write.placement import place, stays_on_disk
from re_dist.index.write.summary import discard_evaluation
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.vectors.metric import on_metric


def add_rows(
    session: Session, source: Source, settings: IndexSettings, index: Folder, *, trains: bool
) -> Report:
    """`trains` says that other rows were given to train on, which is refused."""
    session, old = begin(session, index)
    before, memory, replaces = old.report, settings.memory_bytes, bool(settings.replace)
    _require_trained_settings(settings, before, trains)
    matched, metric, d = source.as_built(before), before["metric"], before["dimension"]
    rows, repeats = matched.open(), bool(settings.repeated_ids) or repeats_ids(before)
    if not before["rows_added"]:
        matched.require_ids_chosen(rows)
    require_dimension(rows, d, "the index has")
    kind = Numbering.of(rows, has_ids=source.has_ids).kind
    kind = STRINGS if (kind, before["ids"]) == (INTEGERS, STRINGS) else kind
    numbering = _numbering(before, kind, replaces)
    total, factory = before["rows"] + rows.n, Factory.parse(before["factory"])
    on_disk = before["on_disk"] and memory is None
    copies = len(rows_by_file(before))
    on_disk = on_disk or stays_on_disk(factory, total, d, metric, memory, copies)
    added, last = rows.fingerprint(), before["fingerprint"]
    repeated = "added to" in last and last["added"] == added
    repeated &= replaces == bool(before["settings"].get("replace"))
    if repeated and session.resume and in_place(old.folder, session.output):
        session.say("already finished")  # a scheduler's second try must not add the rows again
        return before

    def work(job: Job, folder: OutputFolder) -> Report:
        old.require_unchanged()
        require_room(job, rows, factory, copies)
        staging, settled = folder.checkpoints / "written", ResolvedIds()
        found = read_contents(job, old, with_ids=kind != ROW_NUMBERS)
        assert found.model is not None
        used = checked(job, rows, metric, "valid", skip_invalid=source.skip_invalid)
        if kind != ROW_NUMBERS:
            read = string_ids if kind == STRINGS else partial(given_ids, factory=factory)
            if kind != numbering.kind:
                read = partial(_row_numbers, numbering.seen)
            new, count = collect_ids(job, "new", used, read), numbering.held + used.n
            ledger = IdResolver(kind, count, staging, new, old, found.held, new if replaces else ())
            settled = ledger.settle(job, used.n * replaces)
        if not repeats:
            renew = "pass --replace to give ids that the index holds their new vectors"
            settled.require_distinct("give each new row its own id" if replaces else renew)
        left = {name: count - settled.dropped.get(name, 0) for name, count in found.rows.items()}
        shares = place(used.n, left, {name for name in left if settled.dropped.get(name)})
        own, points = replace(numbering, kind=kind), on_metric(used, metric)
        runs = encode_rows(job, points, found.model, own, list(shares.values()))
        # Rows that take earlier row numbers use up no new ones.
        seen = rows.n * (kind == numbering.kind)
        change = Change(
            staging=staging,
            numbering=numbering.after(used.n, seen),
            settings=found.settings,
            on_disk=on_disk,
            runs=dict(zip(shares, runs, strict=True)),
            dropped=settled.dropped,
            by_position=own.after(used.n, seen).by_position,
            new_map=kind == STRINGS,
        )
        queries = drawn(job, points, QUERY_ROWS, 0)
        report, gained, sizes = apply(job, folder, old, found, change, queries)
        discard_evaluation(folder)
        return report | {
            "drift": after_add(job, found.model, queries, before, gained, sizes),
            "added": used.n,
            "replaced": sum(settled.dropped.values()),
            "duplicates": settled.duplicates,
            "repeated_ids": repeats,
            "sources": [*before["sources"], record_of(matched, added, used, kind)],
        }

    chosen = {"memory": memory, "replace": replaces, **source.options()}
    with old:
        return session.run("index", chosen, {"added": added, "added to": digest(before)}, work)


def _require_trained_settings(settings: IndexSettings, before: Report, trains: bool) -> None:
    usual = IndexSettings(memory=settings.memory).as_json() | {"train": False}
    own = {name: before[name] for name in ("metric", "factory")}
    own["shards"] = len(before["shards"] or ())
    for name, value in (settings.as_json() | {"train": trains}).items():
        if value != usual[name] and value != own.get(name):  # repeating its own does no harm
            shards = f", in {own['shards']:,} shards" * bool(own["shards"])
            raise InputError(
                f"{name.replace('_', '-')} cannot be chosen when adding: {before['factory']} with "
                f"the metric {before['metric']} is already trained{shards}; leave it out"
            )


def _numbering(before: Report, kind: str, replaces: bool) -> Numbering:
    """That of the index, once it takes rows with ids of this `kind`."""
    numbering = numbering_of(before)
    if replaces and kind == ROW_NUMBERS:
        raise InputError("--replace needs the new rows' ids; give them with --id-column or --ids")
    if not numbering.held:
        return replace(numbering, kind=kind)
    if kind != numbering.kind and not (
        replaces and (numbering.kind, kind) == (ROW_NUMBERS, INTEGERS)
    ):
        raise InputError(
            f"the index's ids are {numbering.kind}, and those of the new rows are {kind}; "
            "use --id-column as when it was built"
        )
    return numbering


def _row_numbers(seen: int, rows: Rows, start: int, stop: int) -> pa.Array:
    """Given ids that stand for row numbers. A later one would clash with a row yet to come."""
    ids = given_ids(rows, start, stop)
    numbers = ids.to_numpy()
    for at in np.flatnonzero((numbers < 0) | (numbers >= seen))[:1].tolist():
        raise InputError(
            f"{rows.locate(start + at)}: has the id {numbers[at]}, and the index's ids are the row "
            f"numbers 0 to {seen - 1}; add new rows without ids"
        )
    return ids
