"""Training an index's parts in turn, and keeping each shortcut only if it beats the plain way."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from re_dist.engine.job import Job
from re_dist.index.build.parts import BUDGETS, GLANCE_ROWS, Parts, Projection
from re_dist.index.build.precision import far_centre, require_precision
from re_dist.index.build.trial import Trial
from re_dist.index.model.assembly import link_centroids
from re_dist.index.model.codecs.weighting.choice import MOST_DIMENSIONS
from re_dist.index.model.factory import Factory
from re_dist.index.model.held_back import BASE_ROWS, drawn
from re_dist.index.model.trained import IndexModel
from re_dist.index.settings import IndexSettings
from re_dist.io.rows import Rows
from re_dist.io.subset import sample_of
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from re_dist.quantisers.trainer import require_memory
from re_dist.vectors.metric import on_metric
from re_dist.vectors.rotations import principal_axes

AXES_ROWS = 32_768
"""Rows on the driver that are enough to find their principal axes."""
REFITTED_VALUES = 1 << 22
"""The driver fits the ranges of scalar codes to so many values."""
LEAST_WEIGHED_ROWS = 4000
"""Fewer leave too few queries to tell whether weighted codes find more."""
EVEN = 1.5
"""Up to this unevenness, rows have such like errors that it hardly matters how they are weighed."""
NOISE, LIST_NOISE = 0.01, 0.03
"""A shortcut may lose so much recall for some kind of query, as a trial cannot tell that from 0.

Lists may lose more, since two draws of plain lists differ by as much.
"""
RARE_WORTH = 0.2
"""What recall near rare rows counts for in codebooks, since squared error favours those rows."""


def require_training(job: Job, rows: Rows, factory: Factory, settings: IndexSettings) -> None:
    """Refuse, before any row is read, lists whose training would not fit in memory."""
    if lists := factory.lists:
        training = settings.training
        most = training.sample or BUDGETS[training.preset].centroid_rows(lists)
        kmeans = KMeansQuantiser.taken_from(training, k=lists, sample=None, balance=True)
        require_memory(job, sample_of(rows, most, 0), kmeans)


def train_index(
    job: Job, rows: Rows, factory: Factory, settings: IndexSettings, *, names_outliers: bool = True
) -> tuple[IndexModel, dict[str, Any]]:
    """The model, and a report on each part that says how many rows it saw.

    A rotation changes no distance. So the centroids are trained before it and turned afterwards,
    which leaves the rotation free to suit the residuals.
    """
    metric, training = settings.metric or "l2", settings.training
    used = on_metric(job.sample(rows, training.sample, training.seed), metric)
    factory.check(used.n, used.d, metric)
    reduces = factory.width(rows.d) < rows.d
    pool = drawn(job, used, AXES_ROWS if reduces else GLANCE_ROWS, training.seed).astype("f8")
    if rows.dtype == np.float64:
        require_precision(drawn(job, used, BASE_ROWS, training.seed), rows.n, metric)
    # An inner product needs the rows' mean too, and pairs of opposite rows have none to take out.
    spanned = pool if metric == "l2" else np.concatenate([pool, -pool])
    basis = principal_axes(spanned)[1][:, : factory.dims] if reduces else None
    centre = far_centre(pool) if metric == "l2" else None
    report: dict[str, Any] = {"centred": centre is not None}
    if reduces:
        report["principal_axes"] = {"rows_used": len(pool)}
    project = Projection(centre, basis)
    parts = Parts(job, used, rows.n, metric, training, project, pool, names_outliers)
    checked = _Checked(parts, report)

    model = IndexModel(replace(factory, graph=False), metric, rows.d, centre)
    if factory.refine:
        model, report["refining"] = parts.refining(model)
    model = checked.ranges(checked.codes(*checked.lists(model)))
    weighs = factory.codec.WEIGHS and factory.width(rows.d) <= MOST_DIMENSIONS
    if weighs and not settings.nearest_codes and used.n >= LEAST_WEIGHED_ROWS:
        model = checked.weighting(model)
    if factory.graph:
        graph = link_centroids(model.centroids, metric)
        model = replace(model, factory=replace(model.factory, graph=True), graph=graph)
    return model, report


@dataclass
class _Checked:
    """Each method gives the model with a shortcut or without it, and fills in the `report`.

    `lists` finds out whether the rows are `uneven`. If not, only ranges need a trial.
    """

    parts: Parts
    report: dict[str, Any]
    uneven: bool = False

    def lists(self, model: IndexModel) -> tuple[IndexModel, str]:
        """Also the stage for the codes that are fitted to these lists."""
        parts = self.parts
        if not model.factory.lists:
            self.uneven = parts.unevenness() > EVEN
            return model, "codebooks"
        balanced, self.report["centroids"] = parts.balanced_lists(model)
        self.uneven = self.report["centroids"]["unevenness"] > EVEN
        if self.uneven and model.factory.lists > 1:
            plain, report = parts.plain_lists(model)
            rivals = map(parts.with_quick_codes, (balanced, plain))
            if self._gains("balanced lists", *rivals).min() < -LIST_NOISE:
                self.report["centroids"] = report
                return plain, "plain-codebooks"
        return balanced, "codebooks"

    def codes(self, model: IndexModel, stage: str) -> IndexModel:
        """An inner product is won by the longest rows, so there no row may count for less."""
        coded, report = self.parts.codes(model, stage)
        if self.uneven and model.factory.codec.words and model.metric != "ip":
            tempered, other = self.parts.codes(model, f"tempered-{stage}", tempers=True)
            gains = self._gains("tempered codebooks", tempered, coded)
            if gains[0] + RARE_WORTH * np.minimum(gains[1:], 0).sum() > 0:
                coded, report = tempered, other
        self.report |= report
        return coded

    def ranges(self, model: IndexModel) -> IndexModel:
        """Scalar codes may do better with other ranges than the rows' extremes."""
        codecs = model.factory.codec, model.factory.refine
        if not any(each and each.may_refit(self.uneven) for each in codecs):
            return model
        rows = model.centred(self.parts.drawn(REFITTED_VALUES // model.d, 7))
        targets = model.block(model.rotated(rows)).targets
        for name, clips in (("aligned ranges", False), ("clipped ranges", True)):
            codec, refine = model.factory.codec.refitted(targets, clips=clips), model.factory.refine
            refine = refine and refine.refitted(rows, clips=clips)
            other = replace(model, factory=replace(model.factory, codec=codec, refine=refine))
            if not all(map(np.array_equal, other.arrays().values(), model.arrays().values())):
                gains = self._gains(name, other, model)
                model = other if gains[0] > 0 and gains.min() >= -NOISE else model
        return model

    def weighting(self, model: IndexModel) -> IndexModel:
        """A weighting has passed a trial of its own, but on ordinary queries alone."""
        weighted, self.report["codes"] = self.parts.for_search(model)
        tried = self.uneven and weighted is not model
        if tried and self._gains("weighted codes", weighted, model).min() < -NOISE:
            self.report["codes"]["chosen"] = "nearest"
            return model
        return weighted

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
        return Trial.of(parts.job, parts.trial_rows, centre, parts.metric, parts.training.seed)
