"""Training an index's parts in turn, and keeping each shortcut only if it beats the plain way."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from re_dist.engine.job import Job
from re_dist.index.build.migration import began_codes_for_usual_lists
from re_dist.index.build.parts import BUDGETS, GLANCE_ROWS, Parts, Reported, with_exact_codes
from re_dist.index.build.precision import require_precision
from re_dist.index.build.suited import MANY_QUERIES, Suited, lists_by_length
from re_dist.index.build.trial import Trial
from re_dist.index.model.coarse.flat import FlatLists
from re_dist.index.model.factory import Factory
from re_dist.index.model.queries import BASE_ROWS, QuerySource, drawn
from re_dist.index.model.trained import IndexModel
from re_dist.io.rows import Rows
from re_dist.io.subset import sample_of
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from re_dist.quantisers.settings import Settings
from re_dist.quantisers.trainer import require_memory
from re_dist.vectors.metric import on_metric

AXES_ROWS = 32_768
"""Rows on the driver that are enough to find their principal axes."""
REFITTED_VALUES = 1 << 22
"""The driver fits the ranges of scalar codes to so many values."""
LEAST_WEIGHED_ROWS = 4000
"""Fewer leave too few queries to tell whether weighted codes, or other lists, find more."""
EVEN = 1.5
"""Up to this unevenness, rows have such like errors that it hardly matters how they are weighed."""
NOISE, LIST_NOISE = 0.01, 0.03
"""A shortcut may lose so much recall for some kind of query, as a trial cannot tell that from 0.

Lists may lose more, since two draws of plain lists differ by as much.
"""
RARE_WORTH = 0.2
"""What recall near rare rows counts for in codebooks, since squared error favours those rows."""


def require_training(job: Job, rows: Rows, factory: Factory, training: Settings) -> None:
    """Refuse, before any row is read, lists whose training would not fit in memory."""
    if lists := factory.lists:
        most = training.sample or BUDGETS[training.preset].centroid_rows(lists)
        kmeans = KMeansQuantiser.taken_from(training, k=lists, sample=None, balance=True)
        require_memory(job, sample_of(rows, most, 0), kmeans)


def train_index(
    job: Job,
    rows: Rows,
    factory: Factory,
    training: Settings,
    queries: QuerySource,
    *,
    nearest_codes: bool,
    names_outliers: bool = True,
) -> Reported:
    """The model for the metric of the `queries`, and a report on how each part was trained."""
    metric, d = queries.metric, rows.d
    used = on_metric(job.sample(rows, training.sample, training.seed), metric)
    factory.check(used.n, d, metric)
    count = GLANCE_ROWS if factory.keeps_distances(d) else AXES_ROWS
    pool = drawn(job, used, count, training.seed).astype(np.float64)
    if rows.dtype == np.float64:
        require_precision(drawn(job, used, BASE_ROWS, training.seed), rows.n, queries)
    parts = Parts(job, used, rows.n, training, queries, pool, names_outliers)

    model, report = parts.transforms(IndexModel(factory, metric, d))
    if factory.refine:
        model, report["refining"] = parts.refining(model)
    enough = used.n >= LEAST_WEIGHED_ROWS
    suited = Suited.of(parts, model) if enough and queries.training is not None else None
    checked = _Checked(parts, report, suited)
    lists = checked.lists(model)
    if enough and not nearest_codes and factory.lists > 1 and isinstance(factory.coarse, FlatLists):
        lists = checked.joining(lists, model)
    model = checked.ranges(checked.codes(lists))
    weighs = factory.may_weigh(d) and not nearest_codes and enough
    if weighs:
        # Rows model the queries near a row better than a few real ones do. Codebooks for real ones
        # get a trial of their own, against those that an index with no queries would have.
        few = suited and (suited.trained_on < MANY_QUERIES or factory.codec.codewords)
        model = checked.weighting(
            model, QuerySource(metric, queries.seed) if few else parts.queries
        )
    if suited and factory.codec.codewords:
        model = checked.for_queries(suited, lists, model, weighs=weighs)
    coarse = model.factory.coarse.finished(metric, partial(parts.query_sample, model))
    return model.with_parts(coarse=coarse), report


@dataclass(frozen=True)
class _Lists:
    """A `model` with trained lists, and the `stage` of the codes that are fitted to them."""

    parts: Parts
    model: IndexModel
    stage: str

    @cached_property
    def coded(self) -> Reported:
        return self.parts.codes(self.model, self.stage)

    def for_trial(self) -> IndexModel:
        """Codebooks take long to train, so exact codes stand in for them."""
        return with_exact_codes(self.model) if self.model.factory.codec.codewords else self.coded[0]


@dataclass
class _Checked:
    """Each method gives the model with a shortcut or without it, and fills in the `report`.

    `lists` finds out whether the rows are `uneven`. If not, only ranges need a trial.
    """

    parts: Parts
    report: dict[str, Any]
    suited: Suited | None
    uneven: bool = False

    def lists(self, model: IndexModel) -> _Lists:
        parts, count, untrained = self.parts, model.factory.lists, model
        if count:
            model, self.report["centroids"] = parts.balanced_lists(untrained)
        unevenness = self.report.get("centroids", {}).get("unevenness")
        self.uneven = (parts.unevenness() if unevenness is None else unevenness) > EVEN
        balanced = _Lists(parts, model, "codebooks")
        if self.uneven and count > 1:
            model, report = parts.plain_lists(untrained)
            plain = _Lists(parts, model, "plain-codebooks")
            gains = self._gains("balanced lists", balanced.for_trial(), plain.for_trial())
            if gains.min() < -LIST_NOISE:
                self.report["centroids"] = report
                return plain
        return balanced

    def joining(self, lists: _Lists, untrained: IndexModel) -> _Lists:
        """Lists that rows join by another rule than FAISS's, if queries scan less of those."""
        usual = lists.model, self.report["centroids"]
        if self.suited:
            name, best = self.suited.lists(usual, untrained, self.report.setdefault("scans", {}))
        elif began_codes_for_usual_lists(self.parts.job.checkpoints):
            name, best = "usual", usual
        else:
            name, best = lists_by_length(self.parts, usual, untrained)
        (model, self.report["centroids"]), self.report["lists"] = best, name
        stage = lists.stage if name == "usual" else f"{name}-codebooks"
        return lists if model is lists.model else _Lists(self.parts, model, stage)

    def codes(self, lists: _Lists) -> IndexModel:
        """An inner product is won by the longest rows, so there no row may count for less."""
        model, (coded, report) = lists.model, lists.coded
        if self.uneven and model.factory.codec.codewords and model.metric != "ip":
            tempered, other = self.parts.codes(model, f"tempered-{lists.stage}", tempers=True)
            gains = self._gains("tempered codebooks", tempered, coded)
            if gains[0] + RARE_WORTH * np.minimum(gains[1:], 0).sum() > 0:
                coded, report = tempered, other
        self.report |= report
        return coded

    def ranges(self, model: IndexModel) -> IndexModel:
        """Scalar codes may do better with other ranges than the rows' extremes."""
        codecs = filter(None, (model.factory.codec, model.factory.refine))
        ways = dict.fromkeys(way for codec in codecs for way in codec.refits(self.uneven))
        if not ways:
            return model
        rows = self.parts.drawn(REFITTED_VALUES // model.d, 7)
        vectors, targets = model.vectors(rows), model.training_targets(model.points(rows))
        for way in ways:
            codec, refine = model.factory.codec.refitted(targets, way), model.factory.refine
            other = model.with_parts(codec=codec, refine=refine and refine.refitted(vectors, way))
            if not all(map(np.array_equal, other.arrays().values(), model.arrays().values())):
                gains = self._gains(way, other, model)
                model = other if gains[0] > 0 and gains.min() >= -NOISE else model
        return model

    def weighting(self, model: IndexModel, queries: QuerySource) -> IndexModel:
        """A weighting has passed a trial of its own, but on ordinary queries alone."""
        weighted, self.report["codes"] = replace(self.parts, queries=queries).for_search(model)
        tried = self.uneven and weighted is not model
        if tried and self._gains("weighted codes", weighted, model).min() < -NOISE:
            self.report["codes"]["chosen"] = "nearest"
            return model
        return weighted

    def for_queries(
        self, suited: Suited, lists: _Lists, plain: IndexModel, *, weighs: bool
    ) -> IndexModel:
        """Codebooks for the user's queries, if those that are held back find clearly more."""
        before = dict(self.report)
        model, report = suited.codes(lists.model, f"suited-{lists.stage}", scales=weighs)
        self.report |= report
        model = self.weighting(model, self.parts.queries) if weighs else model
        model = model.with_parts(refine=plain.factory.refine)
        if self._gains("codebooks for the queries", model, plain)[0] > suited.least_gain:
            return model
        self.report |= before
        return plain

    def _gains(self, shortcut: str, model: IndexModel, plain: IndexModel) -> np.ndarray:
        trial = self._trial
        with self.parts.job.timing("trials"):
            gains = trial.gains(model, plain)
        named = zip(("ordinary", "tail", "farthest"), gains.tolist(), strict=True)
        self.report.setdefault("trials", {})[shortcut] = dict(named)
        return gains

    @cached_property
    def _trial(self) -> Trial:
        parts = self.parts
        centre = np.median(parts.pool, axis=0)
        return Trial.of(parts.job, parts.trial_rows, centre, parts.queries)
