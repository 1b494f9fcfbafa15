"""The job that builds an index."""

from dataclasses import replace
from functools import partial
from typing import Any

from re_dist.common.arrays import Arrays, json_array, json_of
from re_dist.engine.job import Job
from re_dist.engine.session import Report, Session
from re_dist.errors import InputError
from re_dist.index.build.choice import (
    DEFAULT_MEMORY,
    measured,
    merit,
    shortlist,
)
from re_dist.index.build.migration import restore_choice
from re_dist.index.build.training import require_training, train_index
from re_dist.index.edit.add import add_rows
from re_dist.index.edit.drift import at_training
from re_dist.index.evaluate.job import Evaluation, evaluate_index
from re_dist.index.folder.ids import ID_MAP, ROW_NUMBERS, STRINGS, Numbering
from re_dist.index.folder.stored import Folder, shard_names
from re_dist.index.inputs.sources import Source, checked, record_of, require_dimension
from re_dist.index.model.factory import Factory
from re_dist.index.model.queries import QUERY_ROWS, QuerySource, drawn
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.model.trained import IndexModel
from re_dist.index.settings import IndexSettings
from re_dist.index.write.encoding import encode_rows, require_room
from re_dist.index.write.files import Content, Form, write_shards
from re_dist.index.write.ids.files import collect_ids, given_ids
from re_dist.index.write.ids.resolving import IdResolver, ResolvedIds
from re_dist.index.write.placement import place, stays_on_disk
from re_dist.index.write.summary import (
    EVALUATION,
    describe_index,
    discard_evaluation,
    stage_encoder,
)
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.io.storage import Location
from re_dist.vectors.metric import on_metric


def make_index(
    session: Session, source: Source, settings: IndexSettings, train: Any, add_to: Folder | None
) -> Report:
    """`train` is other data to train on, read as `source` is. `add_to` is an index's folder."""
    if add_to is not None:
        return add_rows(session, source, settings, add_to, trains=train is not None)
    if settings.replace:
        raise InputError("--replace changes rows of an existing index, so it needs --add-to")
    return _build(session, source, settings, train)


def tune_nprobe(
    session: Session, source: Source, settings: IndexSettings, add_to: Folder | None
) -> tuple[Report, Location] | None:
    """Evaluate the new index, if it has a target. Gives the report and its folder."""
    if settings.target_recall is None:
        return None
    index, base = session.output, None if add_to else source
    asked = Evaluation(index=index, queries=None, base=base, target=settings.target_recall)
    folder = Location.parse(index) / EVALUATION
    return evaluate_index(replace(session, output=folder, overwrite=True), asked), folder


def _build(session: Session, source: Source, settings: IndexSettings, train: Any) -> Report:
    metric, adds = settings.metric or "l2", not settings.train_only
    rows = source.open(need_ids=adds)
    if adds:
        source.require_ids_chosen(rows)
    inputs, training_rows = {"added": rows.fingerprint()}, rows
    if train is not None:
        alike = replace(source, data=train).as_built({"input": rows.describe()})
        training_rows = alike.open(need_ids=False)
        require_dimension(training_rows, rows.d, "the rows to add have")
        inputs["trained on"] = training_rows.fingerprint()
    taught = min(training_rows.n, settings.training.sample or training_rows.n)
    given = None if settings.factory is None else Factory.parse(settings.factory)
    memory = settings.memory_bytes or (None if given else DEFAULT_MEMORY)
    names = shard_names(settings.shards)
    if given:
        given.check(taught, rows.d, metric)
        stays_on_disk(given, rows.n * adds, rows.d, metric, memory if adds else None, len(names))

    def work(job: Job, folder: OutputFolder) -> Report:
        if given:
            require_training(job, training_rows, given, settings.training)
        if given and adds:
            require_room(job, rows, given, len(names))
        skip = source.skip_invalid
        used = checked(job, rows, metric, "valid", skip_invalid=skip) if adds else rows
        fitted = used
        if train is not None or not adds:
            fitted = checked(job, training_rows, metric, "valid-training", skip_invalid=skip)
        numbering = Numbering.of(rows, has_ids=source.has_ids and adds)
        staging, settled = folder.checkpoints / "written", ResolvedIds()
        if numbering.kind != ROW_NUMBERS:
            ids = collect_ids(job, "new", used, partial(given_ids, factory=given))
            settled = IdResolver(numbering.kind, used.n, staging, ids).settle(job)
        if not settings.repeated_ids:
            settled.require_distinct("give each row its own id")
        choice: Report = (
            {"reason": None, "candidates": None}
            if given
            else _choose(job, fitted, rows.n, taught, settings)
        )
        factory = given or Factory.parse(choice["factory"])
        if adds and not given:
            require_room(job, rows, factory, len(names))
        on_disk = adds and stays_on_disk(factory, rows.n, rows.d, metric, memory, len(names))
        model, training = _train_once(job, fitted, factory, settings)
        shares = place(used.n, dict.fromkeys(names, 0))
        contents, sources = [Content(name) for name in names], []
        if adds:
            runs = encode_rows(job, on_metric(used, metric), model, numbering, [*shares.values()])
            contents = list(map(Content, names, runs))
            sources = [record_of(source, inputs["added"], used, numbering.kind)]
            numbering = numbering.after(used.n, rows.n)
        sample = drawn(job, on_metric(used if adds else fitted, metric), QUERY_ROWS, 0)
        maps_ids = not (factory.holds_ids or (numbering.by_position and not settings.shards))
        form = Form(model, SearchSettings.usual(factory.lists), maps_ids, on_disk)
        with job.timing("writing"):
            made = write_shards(job, form, contents, staging)
        for name in (*made.lengths, *[ID_MAP] * (numbering.kind == STRINGS)):
            folder.adopt(staging / name, name)
        stage_encoder(folder, form)
        discard_evaluation(folder)
        queries = sample if adds else None
        return {
            **choice,
            **describe_index(form, numbering, made.rows, made.lengths, made.gained, queries),
            "drift": at_training(job, model, sample, made.gained, rows.n),
            "duplicates": settled.duplicates,
            "repeated_ids": bool(settings.repeated_ids),
            "sources": sources,
            "training": {"input": fitted.describe(), **training},
        }

    chosen = settings.as_json() | {"metric": metric} | source.options()
    return session.run("index", chosen, inputs, work, rows)


def _choose(job: Job, rows: Rows, n: int, taught: int, settings: IndexSettings) -> Report:
    """The `factory` for `n` rows, its `reason`, and the `candidates` that were measured."""
    metric = settings.metric or "l2"
    short = shortlist(n, taught, rows.d, metric, settings.memory_bytes or DEFAULT_MEMORY)
    restore_choice(job.checkpoints, short.factories[0])

    def choose() -> Report:
        if short.factories[0].codec.LOSSLESS:
            return {"factory": str(short.factories[0]), "reason": short.reason, "candidates": None}
        queries, points = QuerySource(metric, settings.training.seed), on_metric(rows, metric)
        trials = measured(job, points, n, short.factories, queries, settings.nearest_codes)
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
        queries = QuerySource(settings.metric or "l2", settings.training.seed)
        model, report = train_index(
            job, rows, factory, settings.training, queries, nearest_codes=settings.nearest_codes
        )
        return model.arrays() | {"report": json_array(report)}

    parts = job.once("trained", arrays)
    model = IndexModel(factory, settings.metric or "l2", rows.d).having(parts)
    return model, json_of(parts["report"])
