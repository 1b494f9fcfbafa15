"""Between FAISS's ids and the strings of ids.parquet, which is decoded only as it is needed."""

import threading
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from re_dist.common.heartbeat import beat
from re_dist.errors import InputError

CACHED_BYTES = 1 << 30
"""Of decoded strings. Those beyond it are decoded again by each search that finds them."""
MOST_OBJECTS = 1 << 21
"""Up to this many ids are kept as Python's strings, at some 70 bytes each, to hand out faster."""
PIECE = 4096  # strings decoded at once; more take fewer calls, and more memory


class Names:
    """Row i of the file holds the string for which FAISS returns i. Threads may share this.

    Decoded strings are kept while there is `room` for their bytes.
    """

    def __init__(self, content: pa.Buffer, count: int, where: object) -> None:
        self._content, self._where = content, where
        try:
            self._file = self._open()
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(error) from None
        groups = map(self._file.metadata.row_group, range(self._file.num_row_groups))
        self._starts = np.cumsum([0, *(group.num_rows for group in groups)])
        if self._starts[-1] != count or "id" not in self._file.schema_arrow.names:
            raise self._damaged(f"it is not the map of this index's {count:,} ids")
        self._cached: dict[int, pa.Array] = {}
        self.room = CACHED_BYTES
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
            pieces = [*(piece for _, piece in self._all()), pa.nulls(1, pa.string())]
            self._objects = np.concatenate([some.to_numpy(False) for some in pieces])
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
        found, sources = [pa.nulls(counts[0], pa.string())], [order[: ends[0]]]
        for group in np.flatnonzero(counts[1:]).tolist():
            span = slice(ends[group], ends[group + 1])
            for start, piece in self._pieces(group):
                places = ordered[span] - start
                here = (places >= 0) & (places < len(piece))
                found.append(piece.take(places[here]))
                sources.append(order[span][here])
        back = np.empty_like(order)
        back[np.concatenate(sources)] = np.arange(len(order))
        return pa.concat_arrays(found).take(back)

    def numbers(self, strings: pa.Array) -> np.ndarray:
        """FAISS's ids for those of `strings` that are here, in no order."""
        found, waiting, first, size = [np.empty(0, np.int64)], [], 0, 0
        for start, piece in self._all():
            waiting.append(piece)
            stop, size = start + len(piece), size + piece.nbytes
            # Each comparison hashes the list, so it should take in several times as much.
            if stop == self._starts[-1] or size > 4 * strings.nbytes:
                held = pc.is_in(pa.chunked_array(waiting), strings)
                found.append(first + np.flatnonzero(held.to_numpy()))
                waiting, first, size = [], stop, 0
        return np.concatenate(found)

    def longest(self) -> int:
        """The bytes of the longest string."""
        return max((longest(piece) for _, piece in self._all()), default=0)

    def check(self) -> None:
        """Raise if any of the file is damaged."""
        self.longest()

    def _all(self) -> Iterator[tuple[int, pa.Array]]:
        return chain.from_iterable(map(self._pieces, range(len(self._starts) - 1)))

    def _pieces(self, group: int) -> Iterator[tuple[int, pa.Array]]:
        """A row group's strings, with the number of the first. One that is kept is one piece."""
        start, size, pieces = int(self._starts[group]), 0, []
        if group in self._cached:
            yield start, self._cached[group]
            return
        try:
            file = self._open(self._file.metadata)
            for batch in file.iter_batches(PIECE, [group], ["id"], use_threads=False):
                yield start, batch["id"]
                start, size = start + len(batch), size + batch.nbytes
                if 2 * size <= self.room:  # joining them takes a copy
                    pieces.append(batch["id"])
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(error) from None
        with self._lock:
            if 0 < 2 * size <= self.room and group not in self._cached:
                self._cached[group] = pa.concat_arrays(pieces)
                self.room -= size

    def _open(self, metadata: pq.FileMetaData | None = None) -> pq.ParquetFile:
        """A reader is not safe for threads."""
        source = pa.BufferReader(self._content)
        return pq.ParquetFile(source, metadata=metadata, page_checksum_verification=True)

    def _damaged(self, cause: object) -> InputError:
        return InputError(
            f"is damaged ({cause})",
            "restore it",
            "build the index again",
            at=self._where,
            kind="damaged",
        )


def longest(strings: pa.Array) -> int:
    beat()
    return pc.max(pc.binary_length(strings)).as_py() or 0
