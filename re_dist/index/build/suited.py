"""Lists and codebooks that suit queries which are unlike the rows."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from re_dist.index.build.demand import Demand, Placed
from re_dist.index.build.parts import Parts, Reported, rotated
from re_dist.index.build.probing import MOST_VALUES, learned_probes
from re_dist.index.model.coarse.flat import FlatLists
from re_dist.index.model.codecs.codebooks import CodebookCodec
from re_dist.index.model.codecs.flat import Flat
from re_dist.index.model.codecs.weighting.choice import MOST_DIMENSIONS
from re_dist.index.model.part import as_float32
from re_dist.index.model.queries import ANSWERED, QUERY_ROWS
from re_dist.index.model.query_metric import QueryMetric
from re_dist.index.model.trained import IndexModel
from re_dist.index.model.transforms.rotations import Rotation
from re_dist.io.rows import Rows
from re_dist.io.subset import weighted_sample

LIKE_LENGTHS = 0.02
"""Rows whose lengths vary by less than this share win inner products by their directions."""
SHORTER_SCAN = 1.05
"""Lists by length replace the usual ones if these scan so many times as much."""
SCAN_SPREAD, RECALL_SPREAD = 2.0, 0.1
"""About how far one query's gain strays from the mean, as a share of its scan and in recall.

What was trained on queries must gain more than that over the root of the number held back.
"""
MANY_QUERIES = 1024
"""What is trained on fewer may be worse than what is trained on none, so both are tried."""
ROWS_A_LIST = 64
"""The fewest that are drawn by demand. Otherwise half of the rows hold nearly all the weight."""
QUERIES_A_LIST = 16
"""With no codebooks to train, finding the answers to more would take longer than the rest."""
UNSCALED = np.empty((0, 0), np.float32)


def lists_by_length(parts: Parts, usual: Reported, untrained: IndexModel) -> tuple[str, Reported]:
    """With no queries, the `usual` lists cut by direction stay only if they suit every guess.

    The guesses are rows and their opposites, as queries may lie on either side of the rows' mean.
    """
    if not _lengths_count(parts):
        return "usual", usual
    rows = as_float32(parts.drawn(QUERY_ROWS // 4, 8))
    guessed = _demand(parts, np.concatenate([rows, -rows]), untrained, "guessed-answers")
    other = _nearest_lists(parts, untrained)
    with parts.job.timing("trials"):
        placed = [Placed.of(parts.job, guessed, _unrotated(model)) for model, _ in (usual, other)]
        kinds = slice(len(rows)), slice(len(rows), None)
        gain = max(placed[0].scan(kind) / placed[1].scan(kind) for kind in kinds)
    return ("nearest", other) if gain > SHORTER_SCAN else ("usual", usual)


@dataclass(frozen=True)
class Suited:
    """The `demand` of the user's queries. The first `trained_on` are training `queries`.

    `answers` are the rows that a few of each kind find.
    """

    parts: Parts
    demand: Demand
    trained_on: int
    queries: np.ndarray
    answers: np.ndarray

    @classmethod
    def of(cls, parts: Parts, model: IndexModel) -> Self:
        """From now on, every query sample of the `parts` holds answers."""
        training, held = parts.queries.training, parts.queries.held_back
        assert training is not None and held is not None
        trained_on = min(len(training), parts.budget.answered)
        if not model.factory.codec.codewords:
            trained_on = min(trained_on, QUERIES_A_LIST * max(model.factory.lists, 256))
        queries = np.concatenate([training[:trained_on], held[:QUERY_ROWS]])
        demand = _demand(parts, queries, model, "answers")
        some = np.union1d(
            demand.answers[:trained_on][:ANSWERED], demand.answers[trained_on:][:ANSWERED]
        )
        answers = demand.read(parts.job, some)
        parts.queries = replace(parts.queries, answers=answers)
        return cls(parts, demand, trained_on, training, answers)

    def lists(
        self, usual: Reported, untrained: IndexModel, scans: dict[str, Any]
    ) -> tuple[str, Reported]:
        """The name of those that the held-back queries scan least of. It fills in the `scans`."""
        parts, held, options = self.parts, slice(self.trained_on, None), {"usual": usual}
        if self.trained_on < MANY_QUERIES and _lengths_count(parts):
            options["nearest"] = _nearest_lists(parts, untrained)
        if untrained.factory.width(untrained.d) <= MOST_DIMENSIONS:
            options["query"] = self._own_lists(untrained)
        with parts.job.timing("trials"):
            placed = {
                name: Placed.of(parts.job, self.demand, _unrotated(model))
                for name, (model, _) in options.items()
            }
            scans |= {name: each.scan(held) for name, each in placed.items()}
        clear = 1 + SCAN_SPREAD / math.sqrt(len(self.demand.queries) - self.trained_on)
        name = "usual"
        for rival, margin in (("nearest", SHORTER_SCAN), ("query", clear)):
            name = rival if margin * scans.get(rival, math.inf) < scans[name] else name
        (model, report), best = options[name], placed[name]
        coarse = model.factory.coarse
        assert isinstance(coarse, FlatLists)
        # FAISS takes residuals from the points that it probes by.
        if not model.factory.by_residual and coarse.centroids.size <= MOST_VALUES:
            with parts.job.timing("probing"):
                queries = best.model.query_points(self._training.queries)
                lists = best.lists[: self.trained_on]
                probes = learned_probes(coarse.centroids, queries, best.sizes, lists, model.metric)
                learned = model.with_parts(coarse=coarse.probed_by(probes))
                scans["learned probing"] = replace(best, model=_unrotated(learned)).scan(held)
            if (
                math.sqrt(clear) * scans["learned probing"] < scans[name]
            ):  # the same lists vary less
                model = learned
        return name, (model, report)

    @property
    def least_gain(self) -> float:
        """In recall, for codes."""
        return RECALL_SPREAD / math.sqrt(len(self.demand.queries) - self.trained_on)

    def codes(self, model: IndexModel, stage: str, *, scales: bool) -> Reported:
        """Codebooks that are finest for the answers, and for inner products in the queries' metric.

        OPQ would have to follow the scaling, and FAISS's `add` would then transform rows wrongly.
        So the rotation is to the metric's own axes, along which each subspace can scale itself.
        """
        parts, factory, codec = self.parts, model.factory, model.factory.codec
        rows = self._drawn_by_demand(parts.budget.coded_rows)
        if not scales or model.metric == "l2" or not isinstance(codec, CodebookCodec):
            return parts.codes(model, stage, rows=rows)
        metric, count, dims = self._metric(model), codec.subspaces or 1, factory.width(model.d)
        matrix = parts.fixed_rotation(model) if factory.rotation else np.eye(dims)
        if matrix is None:
            behind = _unrotated(model).with_parts(codec=codec)
            targets = behind.targets(behind.points(self.answers))
            matrix = metric.rotation(targets, count, dims, 8 * codec.code_size(dims))
        model = model.with_parts(codec=replace(codec, scaling=metric.scaling(matrix, count)))
        return parts.codebooks(rotated(model, matrix), stage, rows, None)

    def _own_lists(self, model: IndexModel) -> Reported:
        """In the queries' metric, and smallest where their answers are."""
        rows = self._drawn_by_demand(
            max(self.demand.rows.n // 2, ROWS_A_LIST * model.factory.lists)
        )
        scaling = self._metric(model).power(0.5)
        return self.parts.lists(model, "query-centroids", rows, scaling, init="random")

    def _metric(self, model: IndexModel) -> QueryMetric:
        """Under l2, what multiplies a row's error is the query's offset from that row."""
        behind, training = _unrotated(model), self._training
        if model.metric != "l2":
            return QueryMetric.of(behind.query_points(self.queries))
        answers = behind.points(training.read(self.parts.job, training.answers[:, 0]))
        return QueryMetric.of(behind.query_points(training.queries) - answers)

    def _drawn_by_demand(self, most: int) -> Rows:
        rows, training = self._training.weighted(), self.parts.training
        return weighted_sample(rows, training.sample or most, training.seed) or rows

    @cached_property
    def _training(self) -> Demand:
        whole, own = self.demand, slice(self.trained_on)
        return Demand(whole.rows, whole.queries[own], whole.answers[own])


def _lengths_count(parts: Parts) -> bool:
    lengths = np.linalg.norm(parts.pool, axis=1)
    return parts.queries.metric == "ip" and lengths.std() > LIKE_LENGTHS * lengths.mean()


def _nearest_lists(parts: Parts, model: IndexModel) -> Reported:
    """Cut by distance, so that the longest rows get small lists, which long centroids lead to."""
    return parts.lists(model, "nearest-centroids", parts.list_rows(model), UNSCALED)


def _demand(parts: Parts, queries: np.ndarray, model: IndexModel, stage: str) -> Demand:
    return Demand.of(parts.job, parts.list_rows(model), queries, model.metric, stage)


def _unrotated(model: IndexModel) -> IndexModel:
    """With no codes, and only so much of its rotation as its lists are trained behind."""
    transforms, rotation = model.factory.transforms, model.factory.rotation
    if rotation:
        projects = rotation.so_far is not None
        projection = [Rotation(rotation=as_float32(rotation.so_far))] if projects else []
        transforms = *transforms[:-1], *projection
    return model.with_parts(transforms=transforms, codec=Flat(), refine=None)
