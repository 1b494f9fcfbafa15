"""The trained parts of an index, each fitted to what it will be given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from re_dist.common.plurals import counted
from re_dist.engine.job import Job
from re_dist.engine.pool import retry
from re_dist.index.build.tempering import TemperedRows
from re_dist.index.model.coarse.flat import FlatLists
from re_dist.index.model.coarse.protocol import ListTraining
from re_dist.index.model.codecs.flat import Flat
from re_dist.index.model.codecs.protocol import Block, CodeTraining
from re_dist.index.model.part import as_float32
from re_dist.index.model.queries import BASE_ROWS, QUERY_ROWS, QuerySample, QuerySource, drawn
from re_dist.index.model.trained import IndexModel
from re_dist.index.model.transforms.protocol import Transform, TransformTraining
from re_dist.index.model.transforms.rotations import Rotation
from re_dist.io.rows import Rows
from re_dist.io.views import MappedRows
from re_dist.quantisers.kmeans.quantiser import ListsQuantiser
from re_dist.quantisers.settings import Settings
from re_dist.quantisers.trainer import train
from re_dist.vectors.outliers import Outliers
from re_dist.vectors.statistics import data_statistics

GLANCE_ROWS = 1024
"""Rows on the driver that are enough to find their centre."""
PLAIN_STEPS, PLAIN_ROWS = 10, 40
"""Plain lists get so many of Lloyd's steps from random rows. Very many get so many rows each."""

Reported = tuple[IndexModel, dict[str, Any]]


@dataclass(frozen=True)
class Budget:
    """The rows that the parts of an IVF see, unless `sample` says otherwise. None is all.

    Recall gains little from more, and each residual costs a full search.
    """

    rows_a_list: int | None
    coded_rows: int
    answered: int  # the user's queries whose answers are found, each by a full search

    def centroid_rows(self, lists: int) -> int | None:
        return self.rows_a_list and self.rows_a_list * max(lists, 1024)


BUDGETS = {
    "fast": Budget(128, 1 << 16, 1 << 12),
    "balanced": Budget(256, 1 << 17, 1 << 13),
    "best": Budget(None, 1 << 20, 1 << 15),
}


@dataclass
class Parts:
    """Each method trains one part on its own draw from `rows`, a sample of the `given` many.

    It gives the model with that part, and a report. `pool` is some of the rows, on the driver.
    """

    job: Job
    rows: Rows
    given: int
    training: Settings
    queries: QuerySource
    pool: np.ndarray
    names_outliers: bool

    def transforms(self, model: IndexModel) -> Reported:
        """Each is fitted behind those before it."""
        report: dict[str, Any] = {}

        def fitted(transform: Transform, behind: IndexModel) -> Any:
            rows = _through((behind.centring, *behind.factory.transforms), self.pool)
            queries = partial(self.query_sample, behind)
            given = self.queries.training is not None
            return transform.fit(TransformTraining(rows, model.metric, queries, report, given))

        done = model.with_parts(transforms=())
        done = replace(done, centring=fitted(model.centring, done))
        for transform in model.factory.transforms:
            done = done.with_parts(transforms=(*done.factory.transforms, fitted(transform, done)))
        return done, {"centred": done.centring.centre is not None} | report

    def balanced_lists(self, model: IndexModel) -> Reported:
        return self.lists(model, "centroids", self.list_rows(model), balance=True)

    def plain_lists(self, model: IndexModel) -> Reported:
        """As FAISS trains them."""
        most = self.budget.centroid_rows(1)
        most = most and max(most, PLAIN_ROWS * model.factory.lists)
        lloyd = {"steps": 0, "init": "random", "max_iter": PLAIN_STEPS}
        return self.lists(model, "plain-centroids", self._sample(most, 0), None, **lloyd)

    def codes(
        self, model: IndexModel, stage: str, *, tempers: bool = False, rows: Rows | None = None
    ) -> Reported:
        """With the rotation, if the factory has one."""
        if rows is None:
            # A draw of its own, since the rows that placed the centroids have smaller residuals.
            rows = self._sample(self.budget.coded_rows if model.factory.lists else None, 1)
        model = rotated(model, self.fixed_rotation(model))
        return self.codebooks(model, stage, rows, model.factory.rotation, tempers=tempers)

    def fixed_rotation(self, model: IndexModel) -> np.ndarray | None:
        if not (rotation := model.factory.rotation):
            return None
        return rotation.fixed(model.factory.with_widths(model.d)[-1][1], self.training.seed)

    def codebooks(
        self,
        model: IndexModel,
        stage: str,
        rows: Rows,
        rotation: Rotation | None,
        *,
        tempers: bool = False,
    ) -> Reported:
        """With whatever the `rotation` asks the codec to fit."""
        factory, seed = model.factory, self.training.seed
        rows, seen = self._behind(rows, model.centring, *factory.transforms)
        if factory.by_residual:
            rows, seen = (
                MappedRows(rows, model.training_targets, rows.d),
                f"the residuals of {seen}",
            )
        elif factory.codec.encoder_arrays():
            rows = MappedRows(rows, factory.codec.scaled, rows.d)
        if tempers:
            rows = TemperedRows(rows, drawn(self.job, rows, GLANCE_ROWS, seed))
        training = CodeTraining(self.job, stage, rows, seen, model.metric, self.training, {})
        codec, fitted = factory.codec.train(rotation.for_codec(training) if rotation else training)
        return self._calibrated(rotated(model.with_parts(codec=codec), fitted)), training.report

    def refining(self, model: IndexModel) -> Reported:
        assert model.factory.refine is not None
        rows, seen = self._behind(self._sample(self.budget.coded_rows, 1), model.centring)
        training = CodeTraining(self.job, "refining", rows, seen, model.metric, self.training, {})
        return model.with_parts(refine=model.factory.refine.train(training).codec), training.report

    def for_search(self, model: IndexModel) -> tuple[IndexModel, dict[str, Any] | None]:
        """`model` itself, if its nearest codes are the best."""
        sample, nearest = self.query_sample(model), model.factory.codec
        with self.job.timing("weighing"):
            scaled = sample.mapped(nearest.scaled, nearest.scaled_queries)
            codec, report = nearest.for_search(scaled, model.block(sample.base))
        if codec.encoder_arrays().keys() != nearest.encoder_arrays().keys():
            model = self._calibrated(model.with_parts(codec=codec))
        return model, report

    def query_sample(self, model: IndexModel) -> QuerySample:
        """As its rows and queries reach the lists."""
        rows = self.drawn(BASE_ROWS + QUERY_ROWS, 2)
        return self.queries.sample(rows, transforms=(model.points, model.query_points))

    def unevenness(self) -> float:
        """That of the rows themselves, for an index with no k-means to tell it."""
        with self.job.timing("reading"), self.job.load(self.trial_rows, state=0) as table:
            stats = retry(lambda: data_statistics(table, self.training.seed))
            if stats.radius < np.inf and self._first_to_warn():
                table.total(partial(Outliers.among, stats)).warn(table.rows)
        return stats.unevenness

    def drawn(self, count: int, draw: int) -> np.ndarray:
        return drawn(self.job, self.rows, count, self.training.seed + draw)

    @property
    def trial_rows(self) -> Rows:
        return self._sample(self.budget.coded_rows, 6)

    @property
    def budget(self) -> Budget:
        return BUDGETS[self.training.preset]

    def list_rows(self, model: IndexModel) -> Rows:
        return self._sample(self.budget.centroid_rows(model.factory.lists), 0)

    def lists(
        self,
        model: IndexModel,
        stage: str,
        rows: Rows,
        scaling: np.ndarray | None = None,
        **how: Any,
    ) -> Reported:
        """With a `scaling`, they are cut by the distance between scaled rows under any metric."""
        factory = model.factory
        report: dict[str, Any] = {}
        transforms = model.centring, *factory.transforms
        rows, seen = self._behind(rows, *transforms)
        # Projected rows are no longer of unit length.
        projected = model.metric == "cosine" and not factory.keeps_distances(model.d)
        metric = "l2" if scaling is not None else "ip" if projected else model.metric
        own = {"metric": metric, "sample": None, **how}

        def kmeans(rows: Rows, k: int, name: str) -> np.ndarray:
            self.job.say(f"training {counted(k, 'centroid')} on {seen}")
            quantiser = ListsQuantiser.taken_from(self.training, k=k, **own)
            ended = train(
                self.job, rows, quantiser, stage + name, names_outliers=self._first_to_warn()
            )
            report.update(ended.report(), unevenness=ended.unevenness)
            return as_float32(ended.model.centroids)

        def sample() -> np.ndarray:
            return as_float32(_through(transforms, self.pool))

        coarse, training = factory.coarse, ListTraining(rows, model.metric, sample, kmeans)
        if scaling is None:
            return model.with_parts(coarse=coarse.train(training)), report
        assert isinstance(coarse, FlatLists)
        return model.with_parts(coarse=coarse.trained_in(scaling, training)), report

    def _calibrated(self, model: IndexModel) -> IndexModel:
        def block(count: int) -> Block:
            return model.block(model.points(self.drawn(count, 5)))

        return model.with_parts(codec=model.factory.codec.calibrated(block))

    def _first_to_warn(self) -> bool:
        first, self.names_outliers = self.names_outliers, False
        return first

    def _sample(self, most: int | None, draw: int) -> Rows:
        return self.job.sample(self.rows, self.training.sample or most, self.training.seed + draw)

    def _behind(self, some: Rows, *transforms: Transform) -> tuple[Rows, str]:
        """The rows as they leave the transforms, and what a progress line calls them."""
        seen = f"{some.n:,}{f' of {self.given:,}' if some.n < self.given else ''} rows"
        row = self.pool[:1]
        if (point := _through(transforms, row)) is not row:  # else they keep their stored type
            some = MappedRows(some, partial(_through, transforms), point.shape[1])
        return some, seen


def with_exact_codes(model: IndexModel) -> IndexModel:
    """A model that has only its lists, made searchable without training a code or a rotation."""
    if rotation := model.factory.rotation:
        coarse = model.factory.coarse
        coarse = coarse if rotation.so_far is None else coarse.rotated(rotation.so_far.T)
        model = model.with_parts(transforms=model.factory.transforms[:-1], coarse=coarse)
    return model.with_parts(codec=Flat(), refine=None)


def rotated(model: IndexModel, matrix: np.ndarray | None) -> IndexModel:
    """With `matrix`, if there is one, at the end of its rotation and applied to its lists."""
    factory = model.factory
    if matrix is None or factory.rotation is None:
        return model
    matrix = matrix.astype(np.float64)
    transforms = *factory.transforms[:-1], factory.rotation.rotated(matrix)
    return model.with_parts(transforms=transforms, coarse=factory.coarse.rotated(matrix))


def _through(transforms: Sequence[Transform], rows: np.ndarray) -> np.ndarray:
    """In float64, so that a row's place in a block does not show."""
    points = np.asarray(rows, np.float64)
    for transform in transforms:
        points = transform.apply_in_training(points)
    return points
