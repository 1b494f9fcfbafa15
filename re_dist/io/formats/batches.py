"""A file of Arrow batches in groups, each of which can be decoded only from its start."""

import bisect
import copy
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.io.formats.cursor import Cursor
from re_dist.io.formats.part import Part, Selection
from re_dist.io.formats.tables import Wrapping, adopt, find_vectors
from re_dist.io.rows import Faults

_BATCH_VALUES = 1 << 19  # decoded at once; more take fewer calls, and more memory


class BatchedPart(Part):
    """Reads in rising order go on from where the last one ended, so that each costs its own."""

    _wrapping = Wrapping()

    def _prepare(self, schema: pa.Schema, groups: Sequence[int], selection: Selection) -> None:
        """Count the rows, given those in each group, and choose the columns."""
        self._starts = np.cumsum([0, *groups], dtype=np.int64)
        self.n, self.d, self.dtype = int(self._starts[-1]), 0, np.dtype(np.uint8)
        if min(groups, default=0) < 0:
            raise ValueError("it claims a negative number of rows")
        if self.n:
            self._choose(schema, selection)

    def _choose(self, schema: pa.Schema, selection: Selection) -> None:
        found = find_vectors(schema, partial(self._batches, 0), selection)
        adopt(self, found, schema)
        self._wrapping = found.wrapping

    @abstractmethod
    def _batches(self, group: int, names: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        """These columns from the start of a group to the end of the file, about `rows` at once."""

    def _scan(self, start: int, stop: int, kept: dict[Any, Any]) -> tuple[np.ndarray, Faults]:
        block, faults, at = np.empty((stop - start, self.d), self.dtype), Faults(), 0
        for batch in self._range(self._wrapping.needed(self.columns), start, stop, kept):
            block[at : at + len(batch)], found = self._wrapping.vectors(batch, self.columns, self.d)
            faults |= {at + row: cause for row, cause in found.items()}
            at += len(batch)
        return block, faults

    def _ids(self, start: int, stop: int, kept: dict[Any, Any]) -> pa.Array:
        name = str(self.id_column)
        batches = self._range(self._wrapping.needed([name]), start, stop, kept)
        return pa.concat_arrays([self._wrapping.leaf(batch, name)[0] for batch in batches])

    def _range(
        self, names: tuple[str, ...], start: int, stop: int, kept: dict[Any, Any]
    ) -> Iterator[pa.RecordBatch]:
        group = bisect.bisect_right(self._starts, start) - 1
        first = int(self._starts[group])
        cursor = kept.get(names)
        if cursor is None or start < cursor.start or first > cursor.stop:
            rows = max(_BATCH_VALUES // max(self.d, 8), 64 if len(names) == 1 else 1024)
            # Through a copy, or the cursor would keep alive the part whose end closes it.
            batches = copy.copy(self)._batches(group, list(names), rows)
            cursor = kept[names] = Cursor(batches, first, first)
        return cursor.read(start, stop)
