"""The trained parts of an index, and the encoding of rows with them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.index.model.coarse.flat import FlatLists
from re_dist.index.model.coarse.protocol import Assigner
from re_dist.index.model.codecs.protocol import Block
from re_dist.index.model.factory import Factory
from re_dist.index.model.part import as_float32, faiss_metric
from re_dist.index.model.transforms.centring import Centring
from re_dist.vectors.search import one_thread

_REFINE = "refining "


@dataclass(frozen=True)
class Encoded:
    """Rows' lists and codes, with the `vectors` that refine them and, in a part, their `ids`."""

    lists: np.ndarray
    codes: np.ndarray
    vectors: np.ndarray | None = None
    ids: Any = None


@dataclass(frozen=True)
class IndexModel:
    """A row passes the `centring` to become a vector, which is what a refinement keeps.

    The factory's transforms make that a point, which gets a list and then a code.
    """

    factory: Factory  # its parts hold their arrays
    metric: str
    d: int
    centring: Centring = field(default_factory=Centring)

    def __reduce__(self) -> tuple[Any, ...]:
        """What it has cached does not travel."""
        return IndexModel, (self.factory, self.metric, self.d, self.centring)

    def with_parts(self, **parts: Any) -> Self:
        """With these fields of its factory replaced."""
        return replace(self, factory=replace(self.factory, **parts))

    def arrays(self) -> Arrays:
        refining = self.factory.refine.arrays() if self.factory.refine else {}
        own = {name: array for part in self._parts for name, array in part.arrays().items()}
        return own | {_REFINE + name: array for name, array in refining.items()}

    def encoder_arrays(self) -> Arrays:
        """What encoding needs and FAISS's file lacks."""
        return {k: array for part in self._parts for k, array in part.encoder_arrays().items()}

    @property
    def has_own_metric(self) -> bool:
        """Whether rows join lists, or are compared with codewords, otherwise than in FAISS."""
        return not self.factory.coarse.joined_as_probed or "code_scaling" in self.encoder_arrays()

    def having(self, arrays: Arrays) -> Self:
        """With those of its parts' arrays that are among these."""
        centring, *transforms, coarse, codec = (part.having(arrays) for part in self._parts)
        refining = {k.removeprefix(_REFINE): v for k, v in arrays.items() if k.startswith(_REFINE)}
        refine = self.factory.refine and self.factory.refine.having(refining)
        factory = Factory(transforms=tuple(transforms), coarse=coarse, codec=codec, refine=refine)
        return replace(self, factory=factory, centring=centring)

    def vectors(self, rows: np.ndarray) -> np.ndarray:
        return as_float32(self.centring.apply(rows))

    def points(self, rows: np.ndarray) -> np.ndarray:
        points = self.vectors(rows)
        for transform in self.factory.transforms:
            points = transform.apply(points)
        return points

    def query_points(self, queries: np.ndarray) -> np.ndarray:
        points = self.vectors(queries)
        for transform in self.factory.transforms:
            points = transform.apply_to_queries(points)
        return points

    def block(self, points: np.ndarray) -> Block:
        scaled, centroids = self.factory.codec.scaled(points), self._residuals_from
        return Block(scaled, self._assign(points), centroids, lambda: self._core)

    def targets(self, points: np.ndarray) -> np.ndarray:
        return self.block(points).targets

    def training_targets(self, points: np.ndarray) -> np.ndarray:
        """FAISS's own `add` gives a row to the largest inner product, however far that centroid is.

        Codes that could not span the gap would decode a short row as a long one, which would then
        win searches. So where rows join otherwise, one in eight is trained on as FAISS places it.
        """
        block = self.block(points)
        if self.metric != "l2" and not self.factory.coarse.joined_as_probed:
            hashes = points.view(np.uint32).sum(axis=1, dtype=np.uint32) * np.uint32(0x9E3779B1)
            with one_thread():
                some = hashes >> 29 == 0
                block.lists[some] = self._quantiser.assign(points[some], 1)[:, 0]
        return block.targets

    def encode(self, rows: np.ndarray) -> Encoded:
        """About a block of rows."""
        block, refining = self.block(self.points(rows)), None
        if refine := self.factory.refine:
            refining = refine.encode(Block(self.vectors(rows), block.lists, None, self.new_refiner))
        return Encoded(block.lists, self.factory.codec.encode(block), refining)

    def packer(self) -> "IndexModel":
        """As little of the model as has a core that packs the same codes."""
        coarse = self.factory.coarse
        coarse = FlatLists(1, coarse.centroids[:1]) if coarse.lists else coarse
        factory = Factory(coarse=coarse, codec=self.factory.codec)
        return IndexModel(factory, self.metric, self.factory.width(self.d))

    def new_core(self) -> Any:
        """FAISS's trained, empty index for the codes."""
        factory, quantiser = self.factory, self.factory.coarse.to_faiss(self.metric)
        core = factory.codec.to_faiss(factory.width(self.d), faiss_metric(self.metric), quantiser)
        core.is_trained, core.referenced_objects = True, [quantiser]
        if factory.lists:
            core.by_residual = factory.by_residual
        return core

    def new_refiner(self) -> Any:
        assert self.factory.refine is not None
        refiner = self.factory.refine.to_faiss(self.d, faiss_metric(self.metric), None)
        refiner.is_trained = True
        return refiner

    @property
    def _parts(self) -> list[Any]:
        return [self.centring, *self.factory.transforms, self.factory.coarse, self.factory.codec]

    @cached_property
    def _residuals_from(self) -> np.ndarray | None:
        factory = self.factory
        return factory.codec.scaled(factory.coarse.centroids) if factory.by_residual else None

    @cached_property
    def _quantiser(self) -> Any:
        return self.factory.coarse.to_faiss(self.metric)

    @cached_property
    def _core(self) -> Any:
        return self.new_core()

    @cached_property
    def _assign(self) -> Assigner:
        return self.factory.coarse.assigner(self.metric)
