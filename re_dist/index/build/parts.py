"""The trained parts of an index, each fitted to what it will be given."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from re_dist.common.plurals import counted
from re_dist.engine.job import Job
from re_dist.engine.pool import retry
from re_dist.index.build.tempering import TemperedRows
from re_dist.index.model.codecs.flat import Flat
from re_dist.index.model.codecs.protocol import Block, CodeTraining
from re_dist.index.model.factory import FITTED, HADAMARD, Factory
from re_dist.index.model.held_back import BASE_ROWS, QUERY_ROWS, HeldBack, drawn
from re_dist.index.model.trained import IndexModel
from re_dist.io.rows import Rows
from re_dist.io.views import MappedRows
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from re_dist.quantisers.settings import Settings
from re_dist.quantisers.trainer import train
from re_dist.vectors.outliers import Outliers
from re_dist.vectors.rotations import random_rotation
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

    def centroid_rows(self, lists: int) -> int | None:
        return self.rows_a_list and self.rows_a_list * max(lists, 1024)


BUDGETS = {
    "fast": Budget(128, 1 << 16),
    "balanced": Budget(256, 1 << 17),
    "best": Budget(None, 1 << 20),
}


@dataclass(frozen=True)
class Projection:
    """(x − centre) @ basis, in float64, so that a row's place in a block does not show."""

    centre: np.ndarray | None
    basis: np.ndarray | None

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        points = rows.astype(np.float64)
        if self.centre is not None:
            points -= self.centre
        return (points if self.basis is None else points @ self.basis).astype(np.float32)


@dataclass
class Parts:
    """Each method trains one part on its own draw from `rows`, a sample of the `given` many.

    It gives the model with that part, and a report. `pool` is some of the rows, on the driver.
    """

    job: Job
    rows: Rows
    given: int
    metric: str
    training: Settings
    project: Projection
    pool: np.ndarray
    names_outliers: bool

    def balanced_lists(self, model: IndexModel) -> Reported:
        most = self._budget.centroid_rows(model.factory.lists)
        return self._lists(model, "centroids", most, balance=True)

    def plain_lists(self, model: IndexModel) -> Reported:
        """As FAISS trains them."""
        most = self._budget.centroid_rows(1)
        most = most and max(most, PLAIN_ROWS * model.factory.lists)
        lloyd = {"steps": 0, "init": "random", "max_iter": PLAIN_STEPS}
        return self._lists(model, "plain-centroids", most, **lloyd)

    def codes(self, model: IndexModel, stage: str, *, tempers: bool = False) -> Reported:
        factory, fits, project = model.factory, model.factory.rotation == FITTED, self.project
        if factory.rotation and not fits:
            turn = self._fixed_rotation(model)
            model = _turned(model, project.basis, turn)
            basis = turn if project.basis is None else project.basis @ turn
            project = replace(project, basis=basis)
        # A draw of its own, since the rows that placed the centroids have smaller residuals.
        rows, seen = self._sample(self._budget.coded_rows if factory.lists else None, 1, project)
        if factory.by_residual:
            rows, seen = MappedRows(rows, model.targets, rows.d), f"the residuals of {seen}"
        if tempers:
            rows = TemperedRows(rows, drawn(self.job, rows, GLANCE_ROWS, self.training.seed))
        dims = factory.dims if fits else None
        training = replace(self._training(stage, rows, seen), rotates=fits, dims=dims)
        codec, fitted = factory.codec.train(training)
        model = replace(model, factory=replace(factory, codec=codec))
        if fitted is not None:
            model = _turned(model, project.basis, fitted.astype(np.float64))
        return self._calibrated(model), training.report

    def with_quick_codes(self, model: IndexModel) -> IndexModel:
        """For a trial of its lists. Codebooks take long to train, so exact codes stand in."""
        if not model.factory.codec.words:
            return self.codes(model, "codebooks")[0]
        basis, exact = self.project.basis, Factory(codec=Flat(), lists=model.factory.lists)
        centroids = model.centroids if basis is None else model.centroids @ basis.T
        return replace(model, factory=exact, centroids=_single(centroids))

    def refining(self, model: IndexModel) -> Reported:
        assert model.factory.refine is not None
        rows, seen = self._sample(self._budget.coded_rows, 1, Projection(model.centre, None))
        refine = model.factory.refine.train(training := self._training("refining", rows, seen))
        return replace(model, factory=replace(model.factory, refine=refine.codec)), training.report

    def for_search(self, model: IndexModel) -> tuple[IndexModel, dict[str, Any] | None]:
        """`model` itself, if its nearest codes are the best."""
        rows = self.drawn(BASE_ROWS + QUERY_ROWS, 2)
        with self.job.timing("weighing"):
            held = HeldBack.of(model.rotated(model.centred(rows)), self.metric, self.training.seed)
            codec, report = model.factory.codec.for_search(held, model.block(held.base))
        if codec.encoder_arrays():
            model = self._calibrated(replace(model, factory=replace(model.factory, codec=codec)))
        return model, report

    def unevenness(self) -> float:
        """That of the rows themselves, for an index with no lists to tell it."""
        with self.job.timing("reading"), self.job.load(self.trial_rows, state=0) as table:
            stats = retry(lambda: data_statistics(table, self.training.seed))
            if stats.radius < np.inf and self._first_to_warn():
                table.total(partial(Outliers.among, stats)).warn(table.rows)
        return stats.unevenness

    def drawn(self, count: int, draw: int) -> np.ndarray:
        return drawn(self.job, self.rows, count, self.training.seed + draw)

    @property
    def trial_rows(self) -> Rows:
        return self._sample(self._budget.coded_rows, 6, Projection(None, None))[0]

    @property
    def _budget(self) -> Budget:
        return BUDGETS[self.training.preset]

    def _lists(self, model: IndexModel, stage: str, most: int | None, **how: Any) -> Reported:
        lists, (rows, seen) = model.factory.lists, self._sample(most, 0, self.project)
        self.job.say(f"training {counted(lists, 'centroid')} on {seen}")
        # Projected rows are no longer of unit length.
        metric = "ip" if self.project.basis is not None and self.metric != "l2" else self.metric
        own = {"k": lists, "metric": metric, "sample": None, **how}
        kmeans = KMeansQuantiser.taken_from(self.training, **own)
        coarse = train(self.job, rows, kmeans, stage, names_outliers=self._first_to_warn())
        model = replace(model, centroids=_single(coarse.model.centroids))
        if self.metric != "l2":
            model = replace(model, centroids=_fit_length(model, self.project(self.pool)))
        return model, coarse.report() | {"unevenness": coarse.unevenness}

    def _calibrated(self, model: IndexModel) -> IndexModel:
        def block(count: int) -> Block:
            return model.block(model.rotated(model.centred(self.drawn(count, 5))))

        codec = model.factory.codec.calibrated(block)
        return replace(model, factory=replace(model.factory, codec=codec))

    def _first_to_warn(self) -> bool:
        first, self.names_outliers = self.names_outliers, False
        return first

    def _sample(self, most: int | None, draw: int, project: Projection) -> tuple[Rows, str]:
        some = self.job.sample(self.rows, self.training.sample or most, self.training.seed + draw)
        seen = f"{some.n:,}{f' of {self.given:,}' if some.n < self.given else ''} rows"
        if project.centre is None and project.basis is None:
            return some, seen
        width = some.d if project.basis is None else project.basis.shape[1]
        return MappedRows(some, project, width), seen

    def _training(self, stage: str, rows: Rows, seen: str) -> CodeTraining:
        return CodeTraining(self.job, stage, rows, seen, self.metric, self.training, {})

    def _fixed_rotation(self, model: IndexModel) -> np.ndarray:
        if model.factory.rotation == HADAMARD:
            return model.rotated(np.eye(model.d, dtype=np.float32)).astype(np.float64)
        width = model.factory.width(model.d)
        return random_rotation(width, np.random.default_rng([self.training.seed, 4]))[: model.d]


def _turned(model: IndexModel, basis: np.ndarray | None, turn: np.ndarray) -> IndexModel:
    if model.factory.rotation != HADAMARD:
        model = replace(model, rotation=_single(turn if basis is None else basis @ turn))
    return (
        replace(model, centroids=_single(model.centroids @ turn)) if model.factory.lists else model
    )


def _fit_length(model: IndexModel, points: np.ndarray) -> np.ndarray:
    """Unit centroids at the one length that leaves the least residuals. No row changes list."""
    centroids = model.centroids
    length = np.einsum("ij,ij->", points, centroids[model.assign(points)], dtype=np.float64)
    return _single(centroids * (length / len(points))) if length > 0 else centroids


def _single(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)
