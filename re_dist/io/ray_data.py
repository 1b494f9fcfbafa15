"""A Ray Dataset as rows. Its blocks stay in the object store, and workers fetch their own."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pyarrow as pa

from re_dist.errors import Place
from re_dist.io.arrays import WeighedRows, digest, digest_of_ids
from re_dist.io.formats.part import Selection
from re_dist.io.frames import Columns
from re_dist.io.rows import Faults, NoRows
from re_dist.io.storage import checksum_of

_WHERE = "the Ray Dataset"
_SAMPLED_BLOCKS = 3  # in a fingerprint, which stored jobs hold


class DatasetRows(WeighedRows):
    """Rows in the Dataset's order. Only its own methods are used."""

    def __init__(self, dataset: Any, selection: Selection, weights: Any = None) -> None:
        self._dataset = dataset = _in_order(dataset)
        bundles = dataset.iter_internal_ref_bundles()
        sizes = [block.num_rows for bundle in bundles for block in bundle.metadata]
        blocks = [pair for pair in zip(dataset.to_arrow_refs(), sizes, strict=True) if pair[1]]
        if not blocks:
            raise NoRows("has no rows", at=_WHERE)
        self._refs = [ref for ref, _ in blocks]
        self._starts = np.cumsum([0, *(size for _, size in blocks)], dtype=np.int64)
        self._columns = Columns(self._block(0), selection, _WHERE)
        self.n, self.d, self.dtype = int(self._starts[-1]), self._columns.d, self._columns.dtype
        self._weigh(weights)

    def scan(self, start: int, stop: int) -> tuple[np.ndarray, Faults]:
        block, faults = np.empty((min(stop, self.n) - start, self.d), self.dtype), Faults()
        for first, table in self._slices(start, stop):
            at = first - start
            block[at : at + len(table)], found = self._columns.vectors(table)
            faults |= {at + row: cause for row, cause in found.items()}
        return block, faults

    def locate(self, row: int) -> str:
        return Place(_WHERE, row=row)

    def fingerprint(self) -> dict[str, Any]:
        rows = np.linspace(0, self.n - 1, _SAMPLED_BLOCKS, dtype=np.int64).tolist()
        sample = np.concatenate([self.fetch(row, min(row + 256, self.n)) for row in rows])
        found = {_WHERE: f"{self.n} × {self.d} {self.dtype}, {digest(sample)}"}
        return found | self._weights_fingerprint()

    def stamps(self) -> dict[str, str]:
        return {_WHERE: self._hash}

    @cached_property
    def _hash(self) -> str:
        """The workers hash the blocks where they lie."""
        hashing = partial(_block_hash, self._columns)
        hashes = self._dataset.map_batches(hashing, batch_size=None, batch_format="pyarrow")
        return checksum_of(row["xxh3"].encode() for row in _in_order(hashes).take_all()).xxh3

    def describe(self) -> dict[str, Any]:
        return super().describe() | self._columns.describe()

    def ids(self, start: int, stop: int) -> pa.Array:
        if self._columns.id_name is None or start == stop:
            return super().ids(start, stop)
        pieces = self._slices(start, stop)
        return pa.concat_arrays([self._columns.ids(table, self.locate, at) for at, table in pieces])

    def portable(self, start: int, stop: int) -> Self:
        view, held = super().portable(start, stop), self._holding(start, stop)
        view._dataset, view._refs = None, self._refs[held.start : held.stop]
        view._starts = self._starts[held.start : held.stop + 1]
        return view

    def _block(self, index: int) -> pa.Table:
        return self._refs[index].future().result()

    def _holding(self, start: int, stop: int) -> range:
        first = int(np.searchsorted(self._starts, start, side="right")) - 1
        return range(first, int(np.searchsorted(self._starts, min(stop, self.n))))

    def _slices(self, start: int, stop: int) -> Iterator[tuple[int, pa.Table]]:
        """The pieces of a range, each with the number of its first row."""
        for index in self._holding(start, stop):
            first = int(self._starts[index])
            low = max(start, first)
            yield low, self._block(index).slice(low - first, stop - low)


def _block_hash(columns: Columns, table: pa.Table) -> pa.Table:
    pieces: list[Any] = [columns.vectors(table)[0].view(np.uint8).reshape(-1).data]
    if columns.id_name is not None:
        pieces.append(digest_of_ids(table[columns.id_name]).encode())
    return pa.table({"xxh3": [checksum_of(pieces).xxh3]})


def _in_order(dataset: Any) -> Any:
    """Materialised. By default Ray Data gives the blocks in the order in which they finish."""
    options = dataset.context.execution_options
    before, options.preserve_order = options.preserve_order, True
    try:
        return dataset.materialize()
    finally:
        options.preserve_order = before
