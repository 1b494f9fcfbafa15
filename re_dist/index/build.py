"""The two jobs that write an index: building one, and adding rows to one."""

import itertools
import math
import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.core.arrays import Arrays, json_array, json_of
from re_dist.core.threads import spans
from re_dist.engine.job import Job
from re_dist.engine.machine import usable_memory
from re_dist.engine.session import Report, Session
from re_dist.errors import InputError, JobError
from re_dist.index import ids
from re_dist.index.choice import (
    DEFAULT_MEMORY,
    choice_of_first_release,
    measured,
    merit,
    shortlist,
    size_text,
)
from re_dist.index.encoding import encode_rows
from re_dist.index.evaluation import Evaluation, evaluate_index
from re_dist.index.factory import Factory
from re_dist.index.held_back import QUERY_ROWS, drawn
from re_dist.index.ids import ID_MAP, Numbering
from re_dist.index.model import IndexModel
from re_dist.index.settings import IndexSettings
from re_dist.index.sources import Source, checked, digest
from re_dist.index.staging import (
    StoredIndex,
    numbering_of,
    open_index,
    write_index,
)
from re_dist.index.stored import read_index_report
from re_dist.index.training import train_index
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.io.storage import Location
from re_dist.vectors.metric import on_metric

Folder = str | os.PathLike[str]


def make_index(
    session: Session, source: Source, settings: IndexSettings, train: Any, add_to: Folder | None
) -> Report:
    """`train` is other data to train on, read as `source` is. `add_to` is an index's folder."""
    if add_to is None:
        return _build(session, source, settings, train)
    usual = IndexSettings(memory=settings.memory).as_json() | {"train": False}
    given = settings.as_json() | {"train": train is not None}
    in_place = Location.parse(add_to).path == Location.parse(session.output).path
    if in_place:
        with OutputFolder(session.output, overwrite=True, resume=True):
            pass  # entering completes a result that a kill left half in place
    before = read_index_report(add_to)
    for name, value in given.items():
        # Repeating the index's own metric or factory does no harm.
        if value != usual[name] and not (name in ("metric", "factory") and value == before[name]):
            raise InputError(
                f"{name.replace('_', '-')} cannot be chosen when adding: {before['factory']} with "
                f"the metric {before['metric']} is already trained; leave it out"
            )
    session = replace(session, overwrite=True) if in_place else session
    return _add(session, source, settings.memory_bytes, add_to, before, in_place)


def tune_nprobe(
    session: Session, source: Source, settings: IndexSettings, add_to: Folder | None
) -> tuple[Report, Location] | None:
    """Evaluate the new index, if it has a target. Gives the report and its folder."""
    if settings.target_recall is None:
        return None
    index, base = session.output, None if add_to else source.data
    asked = Evaluation(index=index, queries=None, base=base, target=settings.target_recall)
    folder = Location.parse(index) / "evaluation"
    return evaluate_index(replace(session, output=folder, overwrite=True), asked), folder


def _build(session: Session, source: Source, settings: IndexSettings, train: Any) -> Report:
    metric, adds = settings.metric or "l2", not settings.train_only
    rows = source.open(need_ids=adds)
    inputs, training_rows = {"added": rows.fingerprint()}, rows
    if train is not None:
        training_rows = replace(source, data=train).open(need_ids=False)
        _require_dimension(training_rows, rows.d, "the rows to add have")
        inputs["trained on"] = training_rows.fingerprint()
    taught = min(training_rows.n, settings.training.sample or training_rows.n)
    given = None if settings.factory is None else Factory.parse(settings.factory)
    memory = settings.memory_bytes or (None if given else DEFAULT_MEMORY)
    if given:
        given.check(taught, rows.d, metric)
        _stays_on_disk(given, rows.n * adds, rows.d, metric, memory if adds else None)

    def work(job: Job, folder: OutputFolder) -> Report:
        skip = source.skip_invalid
        used = checked(job, rows, metric, "valid", skip_invalid=skip) if adds else rows
        fitted = used
        if train is not None or not adds:
            fitted = checked(job, training_rows, metric, "valid-training", skip_invalid=skip)
        numbering = Numbering.of(rows, source.id_column if adds else None)
        duplicates = _take_ids(job, folder, used, numbering, None)
        choice: Report = (
            {"reason": None, "candidates": None}
            if given
            else _choose(job, fitted, rows.n, taught, settings)
        )
        factory = given or Factory.parse(choice["factory"])
        model, training = _train_once(job, fitted, factory, settings)
        parts, queries, sources = None, None, []
        if adds:
            parts = encode_rows(job, on_metric(used, metric), model, numbering)
            numbering, queries = numbering.after(used.n, rows.n), _queries(job, used, metric)
            sources = [_record(source, inputs["added"], used)]
        on_disk = adds and _stays_on_disk(factory, rows.n, rows.d, metric, memory)
        nprobe = round(math.sqrt(factory.lists))
        with job.timing("writing"):
            written = write_index(
                folder, model, nprobe, numbering, queries, on_disk=on_disk, new=parts
            )
        return (
            choice
            | written
            | {
                "duplicates": duplicates,
                "sources": sources,
                "training": {"input": fitted.describe(), **training},
            }
        )

    chosen = settings.as_json() | {"metric": metric} | source.options()
    return session.run("index", chosen, inputs, work)


def _add(
    session: Session,
    source: Source,
    memory: int | None,
    index: Folder,
    before: Report,
    in_place: bool,
) -> Report:
    rows, metric, d = source.open(), before["metric"], before["dimension"]
    _require_dimension(rows, d, "the index has")
    kind = Numbering.of(rows, source.id_column).kind
    if before["rows"] and kind != before["ids"]:
        raise InputError(
            f"the index's ids are {before['ids']}, and those of the new rows are {kind}; "
            "use --id-column as when it was built"
        )
    numbering = replace(numbering_of(before), kind=kind)
    total, factory = before["rows"] + rows.n, Factory.parse(before["factory"])
    on_disk = before["on_disk"] and memory is None
    on_disk = on_disk or _stays_on_disk(factory, total, d, metric, memory)
    settings, added = {"memory": memory, **source.options()}, rows.fingerprint()
    last = before["fingerprint"]
    if in_place and session.resume and "added to" in last and last["added"] == added:
        session.say("already finished")  # a scheduler's second try must not add the rows again
        return before

    def work(job: Job, folder: OutputFolder) -> Report:
        if read_index_report(index) != before:
            raise JobError(f"{index}: another job has just changed it; run this one again")
        with open_index(index, before, searched=False) as old:
            used = checked(job, rows, metric, "valid", skip_invalid=source.skip_invalid)
            duplicates = _take_ids(job, folder, used, numbering, old)
            model = old.model()
            parts = encode_rows(job, on_metric(used, metric), model, numbering)
            after, queries = numbering.after(used.n, rows.n), _queries(job, used, metric)
            with job.timing("writing"):
                written = write_index(
                    folder, model, old.nprobe, after, queries, on_disk=on_disk, old=old, new=parts
                )
        return written | {
            "reason": before["reason"],
            "candidates": before.get("candidates"),
            "duplicates": duplicates,
            "sources": [*before["sources"], _record(source, added, used)],
            "training": before["training"],
        }

    return session.run("index", settings, {"added": added, "added to": digest(before)}, work)


def _choose(job: Job, rows: Rows, n: int, taught: int, settings: IndexSettings) -> Report:
    """The `factory` for `n` rows, its `reason`, and the `candidates` that were measured."""
    metric = settings.metric or "l2"
    shape = n, taught, rows.d, metric, settings.memory_bytes or DEFAULT_MEMORY

    def choose() -> Report:
        if job.checkpoints and job.checkpoints.hold("centroids-survey"):
            factory = str(choice_of_first_release(*shape))
            return {"factory": factory, "reason": "its training had begun", "candidates": None}
        short = shortlist(*shape)
        if short.factories[0].codec.LOSSLESS:
            return {"factory": str(short.factories[0]), "reason": short.reason, "candidates": None}
        trials = measured(job, on_metric(rows, metric), n, short.factories, settings)
        factory = max(trials, key=merit)["factory"]
        return {"factory": factory, "reason": short.reason, "candidates": trials}

    choice = job.once_json("choice", choose)
    job.say(f"chose {choice['factory']}: {choice['reason']}")
    return choice


def _train_once(
    job: Job, rows: Rows, factory: Factory, settings: IndexSettings
) -> tuple[IndexModel, Report]:
    """Train, unless an earlier run did: a job that resumes later on need not read the rows."""

    def arrays() -> Arrays:
        model, report = train_index(job, rows, factory, settings)
        return model.arrays() | {"report": json_array(report)}

    parts = job.once("trained", arrays)
    model = IndexModel(factory, settings.metric or "l2", rows.d).having(parts)
    return model, json_of(parts["report"])


def _queries(job: Job, rows: Rows, metric: str) -> np.ndarray:
    """Rows that stand for the queries to come."""
    return drawn(job, on_metric(rows, metric), QUERY_ROWS, 0, metric)


def _take_ids(
    job: Job, folder: OutputFolder, rows: Rows, numbering: Numbering, old: StoredIndex | None
) -> Report | None:
    """Check the given ids, with those already in the index, and stage the map of strings."""
    if numbering.kind == ids.ROW_NUMBERS:
        return None
    total = numbering.held + rows.n
    earlier: Iterable[pa.Array] = ()
    given = job.map(ids.read_ids, rows, spans(rows.n, ids.BATCH))
    with job.timing("ids"):
        if numbering.kind == ids.INTEGERS:
            earlier = map(pa.array, old.ids()) if old else ()
            return ids.find_duplicates(itertools.chain(earlier, given), total)
        if old and numbering.held:
            earlier = ids.read_map(old.folder / ID_MAP, numbering.held)
        ids.write_map(folder.path(ID_MAP), itertools.chain(earlier, given))
        return ids.find_duplicates(ids.read_map(folder.path(ID_MAP), total), total)


def _stays_on_disk(factory: Factory, n: int, d: int, metric: str, memory: int | None) -> bool:
    need = factory.memory(n, d, metric)
    if memory is not None and need > memory and not factory.can_stay_on_disk:
        raise InputError(
            f"{factory}: needs {size_text(need)} for {n:,} rows, over the {size_text(memory)} of "
            "--memory, and only an IVF without fast scan or refining can stay on disk; "
            "raise --memory, or choose another factory"
        )
    return factory.can_stay_on_disk and need > (memory or usable_memory())


def _require_dimension(rows: Rows, d: int, other: str) -> None:
    if rows.d != d:
        raise InputError(f"{rows.locate(0)}: has {rows.d} dimensions, and {other} {d}")


def _record(source: Source, fingerprint: Report, used: Rows) -> Report:
    """What `evaluate` needs to read these rows again."""
    return {
        "paths": source.paths(),
        "options": source.options(),
        "digest": digest(fingerprint),
        "input": used.describe(),
    }
