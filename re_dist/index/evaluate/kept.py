"""The rows of an index that keeps its vectors, read from its own files."""

import copy
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, Self

import faiss
import numpy as np
import pyarrow as pa

from re_dist.errors import Place
from re_dist.index.folder.mapped import MappedRun, shares
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.runs import ID, bounds_of, ids_of
from re_dist.index.model.factory import Factory
from re_dist.index.model.layers import Layers
from re_dist.io.arrays import ArrayRows
from re_dist.io.rows import Faults, Rows, Unreachable
from re_dist.io.storage import Inaccessible

_last_opened: list[tuple[PinnedIndex, str, Layers]] = []
"""One shard at most. A worker reads many ranges of it, and opening it reads all fast scan codes."""


def keeps_vectors(report: Mapping[str, Any]) -> bool:
    return Factory.parse(report["factory"]).keeps_vectors


class KeptRows(Rows):
    """The rows in the order of the files, with FAISS's ids. Under cosine they have length 1.

    `counts` has the rows of each shard. Use it in a `with` block.
    """

    def __init__(self, index: PinnedIndex, counts: Mapping[str, int]) -> None:
        self._index, self._names = index, list(counts)
        self._bounds = bounds_of(np.array(list(counts.values())))
        self.n, self.d = int(self._bounds[-1]), index.report["dimension"]
        self.dtype, self._shipped = np.dtype(np.float32), False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        _last_opened.clear()

    def scan(self, start: int, stop: int) -> tuple[np.ndarray, Faults]:
        blocks = [_restored(layers, table) for layers, table in self._tables(start, stop)]
        return np.concatenate(blocks), {}

    def ids(self, start: int, stop: int) -> pa.Array:
        return pa.array(np.concatenate([ids_of(table) for _, table in self._tables(start, stop)]))

    def locate(self, row: int) -> str:
        return Place(self._index.folder, row=row)

    def fingerprint(self) -> dict[str, Any]:
        return self._index.report["fingerprint"]

    def portable(self, start: int, stop: int) -> Rows:
        if not self._shipped:
            return self
        return ArrayRows(self.fetch(start, stop), self.n, start, given_ids=self.ids(start, stop))

    def shipped(self) -> Rows:
        shipped = copy.copy(self)
        shipped._shipped = True
        return shipped

    def _tables(self, start: int, stop: int) -> Iterator[tuple[Layers, np.ndarray]]:
        """Each shard with rows in this range, and the bytes of their ids and vectors."""
        for number, _, share in shares(self._bounds, slice(start, stop)):
            layers = self._shard(self._names[number])
            run = MappedRun(layers, np.empty(0, np.int64))
            read = run.entries if layers.vectors is None else run.kept
            yield layers, read(share.start, share.stop)

    def _shard(self, name: str) -> Layers:
        for index, opened, layers in _last_opened:
            if opened == name and index == self._index:
                return layers
        _last_opened.clear()
        try:
            layers = self._index.shard(name)
        except Inaccessible as error:
            raise error if self._shipped else Unreachable(error) from None
        _last_opened[:] = [(self._index, name, layers)]
        return layers


def _restored(layers: Layers, table: np.ndarray) -> np.ndarray:
    """The vectors of a table, taken back through the transforms that come before them."""
    codes, rounds = table[:, ID:].copy(), isinstance(layers.vectors, faiss.IndexScalarQuantizer)
    vectors = _unrounded(layers.vectors, codes) if rounds else codes.view(np.float32)
    outer = itertools.takewhile(lambda each: not isinstance(each, faiss.IndexRefine), layers.nested)
    count = sum(each.chain.size() for each in outer if isinstance(each, faiss.IndexPreTransform))
    for transform in reversed(layers.transforms[:count]):
        vectors = transform.reverse_transform(vectors)
    return vectors


def _unrounded(refiner: Any, codes: np.ndarray) -> np.ndarray:
    """Rows that round to these bytes, spread evenly, so that a recall includes the rounding's loss.

    The spread depends on the code alone, so copies of a row stay tied.
    """
    first, second = np.random.default_rng(0).integers(2**64, size=(2, refiner.d), dtype=np.uint64)
    spread = ((codes @ first)[:, None] * second >> np.uint64(40)).astype(np.float32) / 2**24
    least, span = faiss.vector_to_array(refiner.sq.trained).reshape(2, -1)
    return least + (codes + spread) * (span / 255)
