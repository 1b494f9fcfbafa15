"""Training an index's parts in turn, each on what it will be given."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from re_dist.core.sharded import BLOCK
from re_dist.core.threads import spans
from re_dist.engine.job import Job
from re_dist.index.codecs.protocol import CodeTraining
from re_dist.index.factory import Factory
from re_dist.index.layers import link_centroids
from re_dist.index.model import IndexModel
from re_dist.io.rows import Rows
from re_dist.io.subset import sample_of
from re_dist.io.views import MappedRows
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from re_dist.quantisers.settings import Settings
from re_dist.quantisers.trainer import train
from re_dist.vectors.metric import on_metric
from re_dist.vectors.rotations import principal_axes

GLANCE_ROWS, AXES_ROWS = 1024, 32_768
"""Rows on the driver: enough to find their centre, and enough to find their principal axes."""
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


def train_index(
    job: Job, rows: Rows, factory: Factory, metric: str, training: Settings
) -> tuple[IndexModel, dict[str, Any]]:
    """The model, and a report on each part that says how many rows it saw.

    A rotation changes no distance. So the centroids are trained before it and turned afterwards,
    which leaves the rotation free to suit the residuals.
    """
    given, budget = rows.n, BUDGETS[training.preset]
    rows = on_metric(sample_of(rows, training.sample, training.seed), metric)
    factory.check(rows.n, rows.d)
    reduces = factory.dims is not None and factory.dims < rows.d
    pool = _drawn(job, rows, AXES_ROWS if reduces else GLANCE_ROWS, training.seed)
    basis = principal_axes(pool)[1][:, : factory.dims] if reduces else None
    centre = _far_centre(pool) if metric == "l2" else None
    report: dict[str, Any] = {"centred": centre is not None}
    if reduces:
        report["principal_axes"] = {"rows_used": len(pool)}
    model = IndexModel(factory, metric, rows.d, centre)
    project = Projection(centre, basis)

    def counted(some: Rows) -> str:
        return f"{some.n:,}{f' of {given:,}' if some.n < given else ''} rows"

    def projected(most: int | None, draw: int = 0) -> Rows:
        some = sample_of(rows, training.sample or most, training.seed + draw)
        if centre is None and basis is None:
            return some
        return MappedRows(some, project, some.d if basis is None else basis.shape[1])

    if factory.lists:
        clustered = projected(budget.centroid_rows(factory.lists))
        job.say(f"training {factory.lists:,} centroids on {counted(clustered)}")
        # Projected rows are no longer of unit length.
        by = "ip" if reduces and metric != "l2" else metric
        kmeans = KMeansQuantiser.taken_from(training, k=factory.lists, metric=by, sample=None)
        coarse = train(job, clustered, kmeans, "centroids", score_all=False)
        report["centroids"] = coarse.report()
        model = replace(model, centroids=_single(coarse.model.centroids))
        if metric != "l2":
            model = replace(model, centroids=_fit_length(model, project(pool)))

    # A draw of its own, since the rows that placed the centroids have smaller residuals.
    coded = projected(budget.coded_rows if factory.lists else None, draw=1)
    seen = counted(coded)
    if factory.by_residual:
        coded, seen = MappedRows(coded, model.residuals, coded.d), f"the residuals of {seen}"
    codec, turn = factory.codec.train(
        CodeTraining(job, coded, seen, training, factory.rotates, factory.dims, report)
    )
    model = replace(model, factory=replace(factory, codec=codec))
    if turn is not None:
        turn = turn.astype(np.float64)
        model = replace(model, rotation=_single(turn if basis is None else basis @ turn))
        if factory.lists:
            model = replace(model, centroids=_single(model.centroids @ turn))
    if factory.graph:
        model = replace(model, graph=link_centroids(model.centroids, metric))
    return model, report


def _drawn(job: Job, rows: Rows, count: int, seed: int) -> np.ndarray:
    some = sample_of(rows, count, seed)
    with job.timing("reading"):
        blocks = list(job.map(_read, some, spans(some.n, BLOCK)))
    return np.concatenate(blocks, dtype=np.float64)


def _read(rows: Rows, start: int, stop: int) -> np.ndarray:
    return rows.read(start, stop)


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
