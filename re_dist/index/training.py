"""Training an index's parts in turn, each on what it will be given."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from re_dist.core.words import counted
from re_dist.engine.job import Job
from re_dist.index.assembly import link_centroids
from re_dist.index.codecs.protocol import Block, CodeTraining
from re_dist.index.factory import FITTED, HADAMARD, Factory
from re_dist.index.held_back import BASE_ROWS, QUERY_ROWS, HeldBack, drawn
from re_dist.index.model import IndexModel
from re_dist.index.settings import IndexSettings
from re_dist.index.weighting.choice import MOST_DIMENSIONS
from re_dist.io.rows import Rows
from re_dist.io.views import MappedRows
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from re_dist.quantisers.settings import Settings
from re_dist.quantisers.trainer import require_memory, train
from re_dist.vectors.metric import on_metric
from re_dist.vectors.rotations import principal_axes, random_rotation

GLANCE_ROWS, AXES_ROWS = 1024, 32_768
"""Rows on the driver: enough to find their centre, and enough to find their principal axes."""
LEAST_WEIGHED_ROWS = 4000
"""Fewer leave too few queries to tell whether weighted codes find more."""
FAR = 100
"""Rows whose mean's square is this many times their variance lose digits in FAISS's search."""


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


def require_training(job: Job, rows: Rows, factory: Factory, settings: IndexSettings) -> None:
    """Refuse, before any row is read, lists whose training would not fit in memory."""
    if lists := factory.lists:
        training = settings.training
        most = training.sample or BUDGETS[training.preset].centroid_rows(lists)
        kmeans = KMeansQuantiser.taken_from(training, k=lists, sample=None, balance=True)
        require_memory(job, job.sample(rows, most, 0), kmeans)


def train_index(
    job: Job, rows: Rows, factory: Factory, settings: IndexSettings, *, names_odd: bool = True
) -> tuple[IndexModel, dict[str, Any]]:
    """The model, and a report on each part that says how many rows it saw.

    A rotation changes no distance. So the centroids are trained before it and turned afterwards,
    which leaves the rotation free to suit the residuals.
    """
    metric, training = settings.metric or "l2", settings.training
    used = on_metric(job.sample(rows, training.sample, training.seed), metric)
    factory.check(used.n, used.d, metric)
    parts = _Parts(job, used, rows.n, metric, training, names_odd)
    reduces = factory.width(rows.d) < rows.d
    pool = parts.drawn(AXES_ROWS if reduces else GLANCE_ROWS, 0).astype(np.float64)
    basis = principal_axes(pool)[1][:, : factory.dims] if reduces else None
    centre = _far_centre(pool) if metric == "l2" else None
    parts.report["centred"] = centre is not None
    if reduces:
        parts.report["principal_axes"] = {"rows_used": len(pool)}
    model, project = IndexModel(factory, metric, rows.d, centre), Projection(centre, basis)
    if factory.lists:
        model = parts.lists(model, project, pool)
    model = parts.codes(model, project)
    if factory.refine:
        model = parts.refining(model)
    if factory.graph:
        model = replace(model, graph=link_centroids(model.centroids, metric))
    weighs = factory.codec.WEIGHS and factory.width(rows.d) <= MOST_DIMENSIONS
    if weighs and not settings.nearest_codes and used.n >= LEAST_WEIGHED_ROWS:
        model = parts.for_search(model)
    return parts.calibrated(model), parts.report


@dataclass(frozen=True)
class _Parts:
    """Each method trains one part on its own draw from `rows`, a sample of the `given` many."""

    job: Job
    rows: Rows
    given: int
    metric: str
    training: Settings
    names_odd: bool
    report: dict[str, Any] = field(default_factory=dict)

    def drawn(self, count: int, draw: int) -> np.ndarray:
        return drawn(self.job, self.rows, count, self.training.seed + draw, self.metric)

    def lists(self, model: IndexModel, project: Projection, pool: np.ndarray) -> IndexModel:
        lists = model.factory.lists
        rows, seen = self._sample(BUDGETS[self.training.preset].centroid_rows(lists), 0, project)
        self.job.say(f"training {counted(lists, 'centroid')} on {seen}")
        # Projected rows are no longer of unit length.
        metric = "ip" if project.basis is not None and self.metric != "l2" else self.metric
        own = {"k": lists, "metric": metric, "sample": None, "balance": True}
        kmeans = KMeansQuantiser.taken_from(self.training, **own)
        coarse = train(
            self.job, rows, kmeans, "centroids", score_all=False, names_odd=self.names_odd
        )
        self.report["centroids"] = coarse.report()
        model = replace(model, centroids=_single(coarse.model.centroids))
        if self.metric == "l2":
            return model
        return replace(model, centroids=_fit_length(model, project(pool)))

    def codes(self, model: IndexModel, project: Projection) -> IndexModel:
        factory, fits = model.factory, model.factory.rotation == FITTED
        if factory.rotation and not fits:
            turn = self._fixed_rotation(model)
            model = _turned(model, project.basis, turn)
            project = replace(
                project, basis=turn if project.basis is None else project.basis @ turn
            )
        # A draw of its own, since the rows that placed the centroids have smaller residuals.
        most = BUDGETS[self.training.preset].coded_rows if factory.lists else None
        rows, seen = self._sample(most, 1, project)
        if factory.by_residual:
            rows, seen = MappedRows(rows, model.targets, rows.d), f"the residuals of {seen}"
        training = replace(
            self._training("codebooks", rows, seen, self.report),
            names_odd=self.names_odd and not factory.lists,
            rotates=fits,
            dims=factory.dims if fits else None,
        )
        codec, fitted = factory.codec.train(training)
        model = replace(model, factory=replace(factory, codec=codec))
        return model if fitted is None else _turned(model, project.basis, fitted.astype(np.float64))

    def refining(self, model: IndexModel) -> IndexModel:
        assert model.factory.refine is not None
        most, report = (
            BUDGETS[self.training.preset].coded_rows,
            self.report.setdefault("refining", {}),
        )
        rows, seen = self._sample(most, 1, Projection(model.centre, None))
        refine = model.factory.refine.train(self._training("refining", rows, seen, report)).codec
        return replace(model, factory=replace(model.factory, refine=refine))

    def calibrated(self, model: IndexModel) -> IndexModel:
        def block(count: int) -> Block:
            return model.block(model.rotated(model.centred(self.drawn(count, 5))))

        codec = model.factory.codec.calibrated(block)
        return replace(model, factory=replace(model.factory, codec=codec))

    def for_search(self, model: IndexModel) -> IndexModel:
        rows = self.drawn(BASE_ROWS + QUERY_ROWS, 2)
        with self.job.timing("weighing"):
            held = HeldBack.of(model.rotated(model.centred(rows)), self.metric, self.training.seed)
            codec, self.report["codes"] = model.factory.codec.for_search(
                held, model.block(held.base)
            )
        return replace(model, factory=replace(model.factory, codec=codec))

    def _sample(self, most: int | None, draw: int, project: Projection) -> tuple[Rows, str]:
        some = self.job.sample(self.rows, self.training.sample or most, self.training.seed + draw)
        seen = f"{some.n:,}{f' of {self.given:,}' if some.n < self.given else ''} rows"
        if project.centre is None and project.basis is None:
            return some, seen
        width = some.d if project.basis is None else project.basis.shape[1]
        return MappedRows(some, project, width), seen

    def _training(self, stage: str, rows: Rows, seen: str, report: dict[str, Any]) -> CodeTraining:
        return CodeTraining(self.job, stage, rows, seen, self.metric, self.training, report)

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


def _far_centre(pool: np.ndarray) -> np.ndarray | None:
    centre = np.median(pool, axis=0)
    spread = np.median(np.square(pool - centre).sum(axis=1))
    return _single(centre) if centre @ centre > FAR * spread > 0 else None


def _fit_length(model: IndexModel, points: np.ndarray) -> np.ndarray:
    """Unit centroids at the one length that leaves the least residuals. No row changes list."""
    centroids = model.centroids
    length = np.einsum("ij,ij->", points, centroids[model.assign(points)], dtype=np.float64)
    return _single(centroids * (length / len(points))) if length > 0 else centroids


def _single(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)
