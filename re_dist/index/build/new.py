"""A new index: its inputs are opened, and its factory is chosen and trained."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from re_dist.common.arrays import Arrays, json_array, json_of
from re_dist.engine.job import Job
from re_dist.engine.session import Report, Session
from re_dist.errors import Arg, BadSetting
from re_dist.index.build.choice import choose, exact_instead
from re_dist.index.build.drift import at_training
from re_dist.index.build.given import GivenQueries
from re_dist.index.build.migration import restore_choice
from re_dist.index.build.options import DEFAULT_MEMORY, Wish, longest
from re_dist.index.build.pipeline import Delta, Trained, make_version
from re_dist.index.build.training import require_training, train_index
from re_dist.index.build.tuning import StandingTarget, Target, held_back, unmeasured
from re_dist.index.evaluate.base import Given
from re_dist.index.evaluate.job import OutOfReach
from re_dist.index.evaluate.measure import require_measurable
from re_dist.index.folder.ids import Numbering
from re_dist.index.folder.stored import shard_names
from re_dist.index.inputs.sources import Source, checked, no_rows, record_of, require_dimension
from re_dist.index.model.factory import Factory
from re_dist.index.model.queries import QUERY_ROWS, TOP, QuerySource, drawn
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.model.trained import IndexModel
from re_dist.index.settings import IndexSettings
from re_dist.index.write.contents import Contents
from re_dist.index.write.draft import Draft
from re_dist.index.write.encoding import require_room
from re_dist.index.write.files import Form
from re_dist.index.write.ids.files import given_ids
from re_dist.index.write.placement import stays_on_disk
from re_dist.index.write.resolving import ResolvedIds
from re_dist.index.write.summary import with_expected_scan
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.vectors.metric import on_metric

REFINED_PRESETS = {"fast": "fast", "balanced": "fast", "best": "balanced"}
"""A chosen factory that refines is trained with these, as refining hides what more would gain."""


def build(
    session: Session, source: Source, settings: IndexSettings, train: Any, queries: Any
) -> Report:
    """`train` is other data to train on, which is read as `source` is. So are `queries`."""
    metric, adds = settings.metric or "l2", not settings.train_only
    rows = source.open(need_ids=adds)
    if adds:
        source.require_ids_chosen(rows)
    inputs, training_rows, reads = {"added": rows.fingerprint()}, rows, [rows]
    if train is not None:
        alike = replace(source, data=train).as_built({"input": rows.describe()})
        training_rows = alike.open(need_ids=False)
        require_dimension(training_rows, rows.d, "the rows to add have")
        inputs["trained on"] = training_rows.fingerprint()
        reads.append(training_rows)
    real = None
    if queries is not None:
        index = {"input": rows.describe(), "dimension": rows.d, "metric": metric}
        real = GivenQueries.read(queries, source, index, settings.training.seed)
        inputs["queries"] = real.rows.fingerprint()
        reads.append(real.rows)
    given = None if settings.factory is None else Factory.parse(settings.factory)
    numbering = Numbering.of(rows, has_ids=source.has_ids and adds)
    delta = Delta(
        rows=rows if adds else no_rows(rows.d),
        metric=metric,
        numbering=numbering,
        kind=numbering.kind,
        read_ids=partial(given_ids, factory=given),
        skip_invalid=source.skip_invalid,
        remedy="" if settings.repeated_ids else "give each row its own id",
    )
    start = NewIndex(source, settings, delta, given, rows.n, training_rows, inputs["added"], real)
    added, k = Given(rows, numbering.kind, source.skip_invalid), settings.k or TOP
    target: Target | StandingTarget = StandingTarget(lambda: [added], held_back(real))
    if settings.target_recall is not None:
        require_measurable(rows.n - 1, settings.target_recall, k)
        target = Target(settings.target_recall, k, [added], held_back(real))
    elif given and settings.k:
        raise BadSetting(Arg("k") + " is the depth of a target", "give " + Arg("target_recall"))
    chosen = settings.as_json() | {"metric": metric} | source.options()

    def work(job: Job, folder: OutputFolder) -> Report:
        try:
            return make_version(start, delta, target, job, folder)
        except OutOfReach:
            assert job.checkpoints is not None
            if given or not (exact := exact_instead(start.wish, job.once_json("choice", dict))):
                raise
            job.checkpoints.restart_from("choice", exact)
        return make_version(start, delta, target, job, folder)

    return session.run("index", chosen, inputs, work, reads)


@dataclass(frozen=True)
class NewIndex:
    """It is sized for `n` rows, and has the `given` factory, or else chooses one."""

    source: Source
    settings: IndexSettings
    delta: Delta
    given: Factory | None
    n: int
    training_rows: Rows
    fingerprint: Report
    queries: GivenQueries | None

    def __post_init__(self) -> None:
        if self.given:
            self.given.check(self._training_count, self.delta.rows.d, self.delta.metric)
            self._on_disk(self.given)

    def contents(self, job: Job) -> Contents:
        if self.given:
            require_training(job, self.training_rows, self.given, self.settings.training)
            require_room(job, self.delta.rows, self.given, self.settings.shards or 1)
        return Contents.empty(shard_names(self.settings.shards))

    def trained(self, job: Job, old: Contents, rows: Rows) -> Trained:
        delta, factory, settings = self.delta, self.given, self.settings
        if self.training_rows is not delta.rows:
            skips = delta.skip_invalid
            rows = checked(
                job, self.training_rows, delta.metric, "valid-training", skip_invalid=skips
            )
        queries = QuerySource(delta.metric, self.settings.training.seed)
        if real := self.queries:
            queries = replace(queries, training=real.training, held_back=real.held_back)
        choice: Report = {"reason": None, "candidates": None}
        if factory is None:
            choice = _choose(job, rows, wish := self.wish, queries)
            factory = Factory.parse(choice.pop("factory"))
            if factory.lists > 1 or not factory.codec.LOSSLESS:
                choice["target"] = unmeasured(wish.recall, wish.k)
            if factory.refine:
                preset = REFINED_PRESETS[settings.training.preset]
                settings = replace(settings, training=replace(settings.training, preset=preset))
            require_room(job, delta.rows, factory, len(old.rows))
        on_disk = self._on_disk(factory)
        model, training = _train_once(job, rows, factory, settings, queries)
        form = Form(model, SearchSettings.usual(factory.lists), on_disk)
        training = {"input": rows.describe(), "queries": real and real.describe(), **training}
        return Trained(form, choice | {"training": training}, rows)

    def describe(
        self, job: Job, trained: Trained, rows: Rows, ids: ResolvedIds, draft: Draft
    ) -> Report:
        points = on_metric(rows if rows.n else trained.rows, self.delta.metric)
        sample = drawn(job, points, QUERY_ROWS, 0)
        report = {
            "drift": at_training(job, draft.form.model, sample, draft.sizes, self.n),
            "repeated_ids": bool(self.settings.repeated_ids),
            "sources": [],
        }
        if rows.n:
            report["sources"] = [record_of(self.source, self.fingerprint, rows, self.delta.kind)]
            queries = self.queries.held_back if self.queries else sample
            report["lists"] = with_expected_scan(draft.form, draft.sizes, queries)
        return report

    @property
    def wish(self) -> Wish:
        return Wish.of(self.settings, self.n, self._training_count, self.training_rows.d)

    @property
    def _training_count(self) -> int:
        return min(self.training_rows.n, self.settings.training.sample or self.training_rows.n)

    def _on_disk(self, factory: Factory) -> bool:
        rows, memory = self.delta.rows, self.settings.memory_bytes
        memory = memory or (None if self.given else DEFAULT_MEMORY)
        copies = self.settings.shards or 1
        return bool(rows.n) and stays_on_disk(
            factory, rows.n, rows.d, self.delta.metric, memory, copies
        )


def _choose(job: Job, rows: Rows, wish: Wish, queries: QuerySource) -> Report:
    """The `factory`, and what the report says of its choice."""
    restore_choice(job.checkpoints, lambda: longest(wish))
    choice = job.once_json(
        "choice", lambda: choose(job, on_metric(rows, wish.metric), wish, queries)
    )
    job.say(f"chose {choice['factory']}: {choice['reason']}")
    return choice


def _train_once(
    job: Job, rows: Rows, factory: Factory, settings: IndexSettings, queries: QuerySource
) -> tuple[IndexModel, Report]:
    """Train, unless an earlier run did: a job that resumes later on need not read the rows."""

    def arrays() -> Arrays:
        model, report = train_index(
            job, rows, factory, settings.training, queries, nearest_codes=settings.nearest_codes
        )
        return model.arrays() | {"report": json_array(report)}

    parts = job.once("trained", arrays)
    model = IndexModel(factory, queries.metric, rows.d).having(parts)
    return model, json_of(parts["report"])
