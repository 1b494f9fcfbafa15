"""Between FAISS's ids and the strings of ids.parquet, which is decoded only as it is needed."""

import threading
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import accumulate, chain, repeat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from re_dist.common.heartbeat import beat
from re_dist.errors import InputError

CACHED_BYTES = 1 << 30
"""Of decoded strings. Those beyond it are decoded again by each search that finds them."""
MOST_OBJECTS = 1 << 21
"""Up to this many ids are kept as Python's strings, to be handed out and looked up faster.

Each takes some 70 bytes, and as many again once ids have been looked up twice."""
PIECE = 4096  # strings decoded at once; more take fewer calls, and more memory
_SCANNED_IN_A_LOOKUP = 16  # strings that Arrow scans while a dictionary finds one
_FEW = 256  # up to so many strings are made one by one, sooner than by Arrow's kernels
_IN_BULK = 16  # strings that Arrow makes, when it makes all, in the time of one such


class Names:
    """Row i of the file holds the string for which FAISS returns i. Threads may share this.

    Decoded strings are kept while there is `room` for their bytes.
    """

    def __init__(self, content: pa.Buffer, count: int, where: object) -> None:
        self._content, self._count, self._where = content, count, where
        try:
            self._file = self._open()
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(error) from None
        groups = map(self._file.metadata.row_group, range(self._file.num_row_groups))
        self._starts = [0, *accumulate(group.num_rows for group in groups)]
        if self._starts[-1] != count or "id" not in self._file.schema_arrow.names:
            raise self._damaged(f"it is not the map of this index's {count:,} ids")
        self._cached: dict[int, pa.Array] = {}
        self._texts: dict[int, tuple[memoryview, memoryview]] = {}
        self.room = CACHED_BYTES
        self._lock = threading.Lock()
        self._handed_out = self._lookups = 0

    def objects(self, numbers: np.ndarray) -> np.ndarray:
        """Python's strings for FAISS's ids of any shape. −1 gives None.

        All are made and kept once that would have been as cheap, so a few searches do not pay.
        """
        self._handed_out += numbers.size * (_IN_BULK if numbers.size <= _FEW else 1)
        if self._count <= min(self._handed_out, MOST_OBJECTS):
            return self._objects.take(numbers)
        if numbers.size <= _FEW:
            with suppress(KeyError):
                few = list(map(self._decoded, numbers.ravel().tolist()))
                return np.array(few, object).reshape(numbers.shape)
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
        """FAISS's ids for those of `strings` that are here, in no order.

        A short list is looked up in a dictionary, but for the first, which may be the only one.
        """
        short = len(strings) * _SCANNED_IN_A_LOOKUP < self._count <= MOST_OBJECTS
        self._lookups += short
        if short and self._lookups > 1 and self._numbers:
            known = np.fromiter(map(self._numbers.get, strings.to_numpy(False), repeat(-1)), "i8")
            return known[known >= 0]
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

    def _decoded(self, number: int) -> str | None:
        """Raises a `KeyError` unless its row group is kept."""
        if number < 0:
            return None
        group = bisect_right(self._starts, number) - 1
        (offsets, text), place = self._texts[group], number - self._starts[group]
        found = str(text[offsets[place] : offsets[place + 1]], "utf-8")
        return found or self._cached[group][place].as_py()  # an empty one may be null

    @cached_property
    def _objects(self) -> np.ndarray:
        pieces = [*(piece for _, piece in self._all()), pa.nulls(1, pa.string())]
        return np.concatenate([some.to_numpy(False) for some in pieces])

    @cached_property
    def _numbers(self) -> dict[str, int]:
        """By string. It is empty if a string has several rows."""
        held = np.flatnonzero(np.not_equal(self._objects, None))  # type: ignore[call-overload]
        numbers = dict(zip(self._objects[held], held.tolist(), strict=True))
        return numbers if len(numbers) == len(held) else {}

    def _all(self) -> Iterator[tuple[int, pa.Array]]:
        return chain.from_iterable(map(self._pieces, range(len(self._starts) - 1)))

    def _pieces(self, group: int) -> Iterator[tuple[int, pa.Array]]:
        """A row group's strings, with the number of the first. One that is kept is one piece."""
        start, size, pieces = self._starts[group], 0, []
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
                self._cached[group] = whole = pa.concat_arrays(pieces).cast(pa.string())
                _, offsets, text = whole.buffers()
                self._texts[group] = memoryview(offsets).cast("i"), memoryview(text)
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
