"""Between FAISS's ids and the strings of ids.parquet, which is decoded only as it is needed."""

import threading

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from re_dist.errors import InputError

CACHED_BYTES = 1 << 30
"""Of decoded strings. Those beyond it are decoded again by each search that finds them."""
MOST_OBJECTS = 1 << 21
"""Up to this many ids are kept as Python's strings, at some 70 bytes each, to hand out faster."""
_GROUPS_AT_ONCE = 32  # compared with a list; more hash the list less often, and take more memory


class Names:
    """Row i of the file holds the string for which FAISS returns i. Threads may share this."""

    def __init__(self, content: pa.Buffer, count: int, where: object) -> None:
        self._where = where
        try:
            self._file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(error) from None
        groups = map(self._file.metadata.row_group, range(self._file.num_row_groups))
        self._starts = np.cumsum([0, *(group.num_rows for group in groups)])
        if self._starts[-1] != count or "id" not in self._file.schema_arrow.names:
            raise self._damaged(f"it is not the map of this index's {count:,} ids")
        self._cached: dict[int, pa.Array] = {}
        self._room = CACHED_BYTES
        self._lock = threading.Lock()
        self._objects: np.ndarray | None = None
        self._handed_out = 0

    def objects(self, numbers: np.ndarray) -> np.ndarray:
        """Python's strings for FAISS's ids of any shape. −1 gives None.

        All are made and kept once as many have been made singly, so a few searches do not pay.
        """
        count = int(self._starts[-1])
        self._handed_out += numbers.size
        if self._objects is None and count <= min(self._handed_out, MOST_OBJECTS):
            groups = [*map(self._group, range(len(self._starts) - 1)), pa.nulls(1, pa.string())]
            self._objects = np.concatenate([some.to_numpy(False) for some in groups])
        if self._objects is not None:
            return self._objects.take(numbers)
        return self.strings(numbers.reshape(-1)).to_numpy(False).reshape(numbers.shape)

    def strings(self, numbers: np.ndarray) -> pa.Array:
        """Of a flat array of FAISS's ids. −1 gives null."""
        groups = np.searchsorted(self._starts, numbers, side="right")
        groups = groups.astype(np.min_scalar_type(len(self._starts)))  # short keys sort faster
        order = np.argsort(groups, kind="stable")
        counts = np.bincount(groups, minlength=1)
        ends, ordered = np.cumsum(counts), numbers[order]
        pieces = [pa.nulls(counts[0], pa.string())]
        for group in np.flatnonzero(counts[1:]).tolist():
            places = ordered[ends[group] : ends[group + 1]] - self._starts[group]
            pieces.append(self._group(group).take(places))
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        return pa.concat_arrays(pieces).take(back)

    def numbers(self, strings: pa.Array) -> np.ndarray:
        """FAISS's ids for those of `strings` that are here, in no order."""
        found, count = [np.empty(0, np.int64)], len(self._starts) - 1
        for first in range(0, count, _GROUPS_AT_ONCE):
            groups = range(first, min(first + _GROUPS_AT_ONCE, count))
            held = pc.is_in(pa.chunked_array(map(self._group, groups), pa.string()), strings)
            found.append(self._starts[first] + np.flatnonzero(held.to_numpy()))
        return np.concatenate(found)

    def check(self) -> None:
        """Raise if any of the file is damaged."""
        for number in range(len(self._starts) - 1):
            self._group(number)

    def _group(self, number: int) -> pa.Array:
        if (cached := self._cached.get(number)) is not None:
            return cached
        with self._lock:
            try:
                table = self._file.read_row_group(number, ["id"], use_threads=False)
            except (pa.ArrowException, OSError) as error:
                raise self._damaged(error) from None
            strings = table["id"].combine_chunks()
            if strings.nbytes <= self._room and number not in self._cached:
                self._cached[number] = strings
                self._room -= strings.nbytes
        return strings

    def _damaged(self, cause: object) -> InputError:
        return InputError(
            f"{self._where}: is damaged ({cause}); restore it, or build the index again"
        )
