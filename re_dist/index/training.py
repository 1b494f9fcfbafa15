"""Training an index's parts in turn, each on what it will be given."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from re_dist.core.sharded import BLOCK
from re_dist.core.threads import spans
from re_dist.engine.job import Job
from re_dist.index.factory import Factory
from re_dist.index.layers import link_centroids
from re_dist.index.model import IndexModel
from re_dist.index.settings import Training
from re_dist.index.sources import pieces
from re_dist.io.rows import Rows
from re_dist.io.subset import sample_of
from re_dist.io.views import MappedRows
from re_dist.quantisers.kmeans.quantiser import train_kmeans
from re_dist.quantisers.opq import quantiser as opq
from re_dist.quantisers.settings import KMeansSettings, OPQSettings
from re_dist.vectors.rotations import principal_axes

GLANCE_ROWS = 1024
AXES_ROWS = 32_768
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
    job: Job, rows: Rows, factory: Factory, metric: str, training: Training
) -> tuple[IndexModel, dict[str, Any]]:
    """The model, and a report on each part that says how many rows it saw.

    A rotation changes no distance. So the centroids are trained before it and turned afterwards,
    which leaves the rotation free to suit the residuals.
    """
    given, budget = rows.n, BUDGETS[training.preset]
    rows = opq.on_metric(sample_of(rows, training.sample, training.seed), metric)
    factory.check(rows.n, rows.d)
    shared: dict[str, Any] = training.as_json() | {"sample": None}
    del shared["metric"]
    reduces = factory.dims is not None and factory.dims < rows.d
    pool = _drawn(job, rows, AXES_ROWS if reduces else GLANCE_ROWS, training.seed)
    basis = principal_axes(pool)[1][:, : factory.dims] if reduces else None
    centre = _far_centre(pool) if metric == "l2" else None
    report: dict[str, Any] = {"centred": centre is not None}
    if reduces:
        report["principal_axes"] = {"rows_used": len(pool)}
    model = IndexModel(factory, metric, rows.d, {} if centre is None else {"centre": centre})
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
        chosen = KMeansSettings(k=factory.lists, metric=by, **shared)
        coarse = train_kmeans(job, clustered, chosen, "centroids", score_all=False)
        report["centroids"] = coarse.report()
        model = model.having(centroids=coarse.model.centroids.astype(np.float32))
        if metric != "l2":
            model = model.having(centroids=_fit_length(model, project(pool)))

    if factory.codec == "Flat":
        return _linked(model), report
    # A draw of its own, since the rows that placed the centroids have smaller residuals.
    coded = projected(budget.coded_rows if factory.lists else None, draw=1)
    seen = counted(coded)
    if factory.by_residual:
        coded, seen = MappedRows(coded, model.residuals, coded.d), f"the residuals of {seen}"
    if factory.codec == "SQ8":
        job.say(f"finding the ranges of {seen}")
        report["ranges"] = {"rows_used": coded.n}
        return _linked(model.having(ranges=_ranges(job, coded))), report

    job.say(f"training {'the rotation and ' * factory.rotates}{factory.m} codebooks on {seen}")
    product = OPQSettings(
        m=factory.m, bits=factory.bits, rotate=factory.rotates, dims=factory.dims, **shared
    )
    fine = opq.train_opq(job, coded, product, "codebooks", score_all=False)
    report["codebooks"] = fine.report()
    model = model.having(codebooks=fine.model.codebooks.astype(np.float32))
    if factory.rotates:
        turn = fine.model.rotation.astype(np.float64)
        model = model.having(rotation=_single(turn if basis is None else basis @ turn))
        if factory.lists:
            model = model.having(centroids=_single(model.parts["centroids"] @ turn))
    return _linked(model), report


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
    centroids = model.parts["centroids"]
    length = np.einsum("ij,ij->", points, centroids[model.assign(points)], dtype=np.float64)
    return _single(centroids * (length / len(points))) if length > 0 else centroids


def _ranges(job: Job, rows: Rows) -> np.ndarray:
    least, most = np.full(rows.d, np.inf, np.float32), np.full(rows.d, -np.inf, np.float32)
    with job.timing("ranges"):
        for low, high in job.map(_extremes, rows, pieces(rows)):
            least, most = np.minimum(least, low), np.maximum(most, high)
    return np.stack([least, most - least])


def _extremes(rows: Rows, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    block = rows.read(start, stop)
    return block.min(axis=0), block.max(axis=0)


def _linked(model: IndexModel) -> IndexModel:
    if not model.factory.graph:
        return model
    return model.having(graph=link_centroids(model.parts["centroids"], model.metric))


def _single(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)
