"""What a factory would find among all the rows, judged by a sketch of it on a sample.

Two laws carry the sample to full size. A neighbour in the r-th nearest of l lists is in about the
r^(log L / log l)-th of L. And as more rows narrow the gaps between neighbours, a code's errors
count for as much more.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import faiss
import numpy as np

from re_dist.common.threads import each, spans, thread_count
from re_dist.engine.job import Job
from re_dist.engine.machine import usable_memory
from re_dist.engine.pool import LocalPool
from re_dist.index.build.options import Wish
from re_dist.index.build.training import train_index
from re_dist.index.build.trial import SmallIndex
from re_dist.index.model.coarse.flat import FlatLists
from re_dist.index.model.codecs.flat import Flat
from re_dist.index.model.codecs.protocol import Block, Codec
from re_dist.index.model.factory import Factory
from re_dist.index.model.part import as_float32
from re_dist.index.model.queries import TOP, QuerySample, QuerySource, drawn
from re_dist.index.model.trained import IndexModel
from re_dist.io.inputs import open_rows
from re_dist.io.rows import Rows
from re_dist.quantisers.settings import Settings
from re_dist.vectors.rotations import principal_axes
from re_dist.vectors.search import one_thread, squared_norms

SAMPLE_VALUES, LEAST_ROWS, MOST_ROWS = 1 << 22, 8192, 16_384
"""The size of the sample, with which each trial's time grows."""
QUERIES, MOST_DEPTH = 256, 32
"""With ten neighbours each, they tell recalls apart by about 0.005. A smaller k doubles them."""
ROWS_A_LIST = 100  # in the sample
CANDIDATES = 32  # that a trial finds for each neighbour, which is the most that it can re-rank


@dataclass
class Forecast:
    """`costs`: (queries, rows), lower for a nearer row. Each query wants `depth` neighbours.

    The `exact` model has lists for the sample. Errors of codes are multiplied by `crowding`.
    """

    held: QuerySample
    exact: IndexModel
    costs: np.ndarray
    depth: int
    crowding: float
    seed: int
    _found: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    _kept: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, job: Job, rows: Rows, wish: Wish, queries: QuerySource) -> Self | None:
        """None if the rows are too few to hold any back."""
        size, count = (
            np.clip(SAMPLE_VALUES // wish.d, LEAST_ROWS, MOST_ROWS),
            QUERIES * (1 + (wish.k < TOP)),
        )
        pool = drawn(job, rows, int(size) + count, queries.seed + 3)
        held = queries.sample(np.random.default_rng(queries.seed).permutation(pool), count)
        if not len(held.queries):
            return None
        local, size = Job(LocalPool(usable_memory(), thread_count())), len(held.base)
        factory = Factory(coarse=FlatLists(max(2, size // ROWS_A_LIST)), codec=Flat())
        quick = Settings(preset="fast", steps=0, max_iter=4, seed=queries.seed)
        plain = QuerySource(queries.metric, queries.seed)
        exact, _ = train_index(
            local,
            open_rows(held.base),
            factory,
            quick,
            plain,
            nearest_codes=False,
            names_outliers=False,
        )
        depth = int(np.clip(wish.k * size // wish.n, min(wish.k, TOP, size), MOST_DEPTH))
        costs = _costs(held, held.base)
        growth = wish.n / wish.k * depth / size
        return cls(held, exact, costs, depth, _crowding(costs, growth, wish.metric), queries.seed)

    @property
    def lists(self) -> int:
        return self.exact.factory.lists

    @cached_property
    def skew(self) -> np.ndarray:
        """For each nprobe, how many times more rows a query scans than even lists would hold."""
        order = self._list_order(self.exact)
        sizes = (
            np.bincount(self._exact_lists, minlength=self.lists) * self.lists / len(self.held.base)
        )
        return sizes[order].mean(axis=0).cumsum() / np.arange(1, self.lists + 1)

    def has_tried(self, factory: Factory) -> bool:
        return _first_stage(factory) in self._found

    def probes(self, factory: Factory, k_factor: float) -> np.ndarray:
        """For each neighbour of each query, the nprobe that finds it, or infinity. They ascend."""
        if not self.has_tried(factory):
            self._found[_first_stage(factory)] = self._search(factory)
        ids, probes = (
            a[:, : int(k_factor * self.depth)] for a in self._found[_first_stage(factory)]
        )
        if factory.refine and not factory.refine.LOSSLESS:
            probes = np.where(
                np.take_along_axis(self._keeps(factory.refine), ids, 1), probes, np.inf
            )
        return np.sort(np.sort(probes, axis=1)[:, : self.depth], axis=None)

    def _search(self, factory: Factory) -> tuple[np.ndarray, np.ndarray]:
        """The candidates, best first; and for true neighbours, the ranks of their lists."""
        count = min(CANDIDATES * max(self.depth, 4), len(self.held.base))
        if factory.codec.LOSSLESS:
            model, lists = self.exact, self._exact_lists
            ids = np.argpartition(self.costs, self.depth - 1)[:, : self.depth]
        else:
            index = SmallIndex(model := self._sketch(factory), self.held.base)
            index.layers.core.nprobe, lists = self.lists, index.lists

            def search(span: slice) -> tuple[np.ndarray, np.ndarray]:
                with one_thread():
                    return index.layers.index.search(as_float32(self.held.queries[span]), count)

            found = each(search, spans(len(self.held.queries), 128))
            scores, ids = map(np.concatenate, zip(*found, strict=True))
            costs = np.where(ids < 0, np.inf, scores if model.metric == "l2" else -scores)
            ids = np.take_along_axis(ids, np.argsort(self._crowded(costs, ids), kind="stable"), 1)
        ranks = np.take_along_axis(np.argsort(self._list_order(model)), lists[ids], 1) + 1
        near = (np.take_along_axis(self.costs, ids, 1) <= self._last(self.costs)) & (ids >= 0)
        return ids, np.where(near, ranks, np.inf)

    def _sketch(self, factory: Factory) -> IndexModel:
        """Principal axes stand in for a trained rotation, each large one beside small ones."""
        exact, d, transforms = self.exact, self.exact.d, factory.transforms
        centroids = exact.factory.coarse.centroids
        if rotation := factory.rotation:
            width = rotation.width(d)
            matrix = np.pad(self._axes, ((0, 0), (0, max(0, width - d))))[:, :width]
            if (fixed := rotation.fixed(width, self.seed)) is not None:
                matrix = matrix @ fixed
            else:
                dealt = np.arange(width).reshape(-1, factory.codec.subspaces)
                dealt[1::2] = dealt[1::2, ::-1].copy()
                matrix = matrix[:, dealt.T.ravel()]
            transforms, centroids = (rotation.rotated(matrix),), centroids @ matrix
            if exact.metric != "l2" and not exact.has_own_metric:
                length = np.sqrt(squared_norms(centroids)).mean()
                centroids = length * exact.factory.coarse.as_joined(centroids, "ip")
        coarse = FlatLists(self.lists, as_float32(centroids)).having(exact.encoder_arrays())
        model = exact.with_parts(transforms=transforms, coarse=coarse, codec=factory.codec)
        targets = model.targets(model.points(self.held.base[: LEAST_ROWS // 2]))
        return model.with_parts(codec=factory.codec.sketched(targets))

    def _keeps(self, refine: Codec) -> np.ndarray:
        """(queries, rows): those that this refinement would put among the results."""
        if str(refine) not in self._kept:
            vectors = self.exact.vectors(self.held.base)
            block = Block(vectors, self._exact_lists, None, faiss.Index)
            rounding = refine.sketched(vectors).nearest_values(block) - vectors
            costs = self.costs + self.crowding * (
                _costs(self.held, self.held.base + rounding) - self.costs
            )
            self._kept[str(refine)] = costs <= self._last(costs)
        return self._kept[str(refine)]

    def _crowded(self, costs: np.ndarray, ids: np.ndarray) -> np.ndarray:
        true = np.take_along_axis(self.costs, ids, 1)
        return true + self.crowding * (costs - true)

    def _last(self, costs: np.ndarray) -> np.ndarray:
        return np.partition(costs, self.depth - 1)[:, self.depth - 1, None]

    def _list_order(self, model: IndexModel) -> np.ndarray:
        quantiser = model.factory.coarse.to_faiss(model.metric)
        with one_thread():
            return quantiser.search(model.query_points(self.held.queries), self.lists)[1]

    @cached_property
    def _exact_lists(self) -> np.ndarray:
        return self.exact.block(self.exact.points(self.held.base)).lists

    @cached_property
    def _axes(self) -> np.ndarray:
        rows = self.exact.vectors(self.held.base[: LEAST_ROWS // 2]).astype(np.float64)
        return principal_axes(rows if self.exact.metric == "l2" else np.r_[rows, -rows])[1]


def _first_stage(factory: Factory) -> str:
    return str(replace(factory, coarse=FlatLists(1), refine=None))


def _costs(held: QuerySample, rows: np.ndarray) -> np.ndarray:
    """Squared distances or minus inner products, less a constant for each query."""
    centre = np.median(held.base[-256:], axis=0).astype(np.float64)
    rows, by_distance = rows - centre, held.metric == "l2"
    products = (held.queries - centre * by_distance) @ rows.T
    return squared_norms(rows) - 2 * products if by_distance else -products


def _crowding(costs: np.ndarray, growth: float, metric: str) -> float:
    """How the gaps between neighbours shrink beside a code's errors, in `growth` times the rows.

    The gap from the 80th to the 160th is that from the 10th to the 20th in an eighth of them.
    """
    if costs.shape[1] < 160 or growth <= 1:
        return 1.0
    nearest = np.sort(np.partition(costs, 159)[:, :160])
    near, far = (np.median(nearest[:, 2 * i - 1] - nearest[:, i - 1]) for i in (10, 80))
    shrinks = float(np.clip(far / near, 1, 8)) if near > 0 else 1.0
    # Under l2 the errors shrink too, with the root of the squared distance.
    return shrinks ** (math.log(growth, 8) / (1 + (metric == "l2")))
