"""`Rows`: a numbered set of vectors that can be read by range, wherever it is stored."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from re_dist.common.bfloat16 import is_bfloat16
from re_dist.errors import Arg, InputError, Words
from re_dist.io.storage import Entry, concurrently

if TYPE_CHECKING:
    import pyarrow as pa

MAX_DIMENSION = 1 << 16

Faults = dict[int, Words]
"""Rows that hold no vector, by their place in a block, each with its cause: "is null"."""

_CHECKED_AT_ONCE = 1 << 17  # values, so that the check's temporary stays in the cache
_SKIPPED_BYTES = 64 << 10  # between picked rows are read too; more takes fewer, longer reads
_RUN_BYTES = 2 << 20  # scanned at once to pick from; more takes fewer reads, and more memory


class Unreachable(InputError):
    """A worker cannot see storage that the driver can. The engine then tries `Rows.shipped`."""


class NoRows(InputError):
    """An input is whole and empty, as is a file that is blank or holds only a header."""


class Rows(ABC):
    """`n` vectors of `d` values. Instances pickle, and those backed by files stay small.

    `dtype` is one of uint8, int8, float16, bfloat16, float32 and float64, in native byte order.
    """

    n: int
    d: int
    dtype: np.dtype
    in_memory: bool = False
    """True where `fetch` gives a view of rows that are held anyway, so nothing need cache it."""
    inflates: bool = False
    """True where rows are held in a far smaller form, so that no copy of them may be kept."""

    @property
    def reads_quickly(self) -> bool:
        """Whether reading again is no slower than reading a copy on this machine's disk."""
        return self.in_memory

    def expect(self) -> None:  # noqa: B027
        """A hint that processes on this machine will soon read all the rows. It may take long."""

    @abstractmethod
    def scan(self, start: int, stop: int) -> tuple[np.ndarray, Faults]:
        """`fetch`, with the null and ragged rows, whose values in the block mean nothing."""

    @abstractmethod
    def locate(self, row: int) -> str:
        """Where a row is, for a message: "part-3.fvecs, row 17"."""

    @abstractmethod
    def fingerprint(self) -> dict[str, Any]:
        """JSON, keyed by names that a user knows. Of a large input it hashes only a sample."""

    def stamps(self) -> dict[str, str]:
        """What covers the rest of the input: the stamps of large files, or hashes of arrays."""
        return {}

    def files(self) -> Sequence[Entry]:
        """The files that are read, as they were when they were opened."""
        return ()

    def describe(self) -> dict[str, Any]:
        """What is read, as JSON for a report."""
        return {"rows": self.n, "dimension": self.d, "type": self.dtype.name}

    def fetch(self, start: int, stop: int) -> np.ndarray:
        """Rows `start` to `stop`, C-contiguous, with their values unchecked. May be read-only."""
        return self.scan(start, stop)[0]

    def read(self, start: int, stop: int) -> np.ndarray:
        """`fetch`, refusing a null, ragged or non-finite row by its place."""
        return self.sound(range(start, stop), *self.scan(start, stop))

    def pick(self, numbers: np.ndarray) -> tuple[np.ndarray, Faults]:
        """`scan`, for the rows with these ascending numbers."""
        return self._pick_in_runs(numbers, _SKIPPED_BYTES, 1)

    def sound(self, numbers: range | np.ndarray, block: np.ndarray, faults: Faults) -> np.ndarray:
        """`block`, which holds the rows with these numbers, unless one of them is invalid."""
        if bad := [*faults, *non_finite(block)[:1].tolist()]:
            cause = faults.get(min(bad), "holds a NaN or infinite value")
            raise InputError(
                cause,
                "mend it",
                "leave such rows out with " + Arg("skip_invalid", True),
                at=self.locate(int(numbers[min(bad)])),
            )
        return block

    def invalid(self, start: int, stop: int) -> np.ndarray:
        """The numbers, ascending, of the rows in this range that `read` would refuse."""
        block, faults = self.scan(start, stop)
        return start + np.union1d(np.fromiter(faults, np.int64), non_finite(block))

    def ids(self, start: int, stop: int) -> pa.Array:
        """The ids of a range: int64 or strings. Row numbers, unless the input has an id column."""
        import pyarrow as pa

        numbers = pa.py_buffer(np.arange(start, stop, dtype=np.int64))  # pa.array imports pandas
        return pa.Array.from_buffers(pa.int64(), stop - start, [None, numbers])

    def weights(self, start: int, stop: int) -> np.ndarray | None:
        """The float64 weights of a range, or None where all rows count alike."""
        return None

    def portable(self, start: int, stop: int) -> Rows:
        """What a worker needs to read this range, under the same row numbers.

        Files send their names. Rows held in memory send that range alone.
        """
        return self

    def shipped(self) -> Rows:
        """The same rows for workers that cannot see the storage, or an error if too large."""
        return self

    def _pick_in_runs(
        self, numbers: np.ndarray, gap: int, at_once: int
    ) -> tuple[np.ndarray, Faults]:
        """Rows that lie within `gap` bytes of each other are scanned together."""
        block, size = np.empty((len(numbers), self.d), self.dtype), self.d * self.dtype.itemsize

        def take(run: slice) -> Faults:
            first = int(numbers[run.start])
            picks = numbers[run] - first
            piece, found = self.scan(first, first + int(picks[-1]) + 1)
            np.take(piece, picks, axis=0, out=block[run], mode="clip")
            places = np.flatnonzero(np.isin(picks, list(found))).tolist() if found else []
            return {run.start + place: found[picks[place]] for place in places}

        found = concurrently(take, _runs(numbers, gap // size, _RUN_BYTES // size), at_once)
        return block, {place: cause for faults in found for place, cause in faults.items()}


def stamped_before(rows: Rows, time: float) -> bool:
    """Whether all that has a stamp is a file that was last written before then."""
    older = {str(file.location) for file in rows.files() if file.modified <= time}
    return rows.stamps().keys() <= older


def _runs(numbers: np.ndarray, gap: int, most: int) -> Iterator[slice]:
    """Ascending numbers, cut where over `gap` are left out, and so that a run spans `most`."""
    at = 0
    for end in [*(np.flatnonzero(np.diff(numbers) > gap + 1) + 1).tolist(), len(numbers)]:
        while at < end:
            stop = min(end, int(np.searchsorted(numbers, numbers[at] + most)))
            yield slice(at, stop)
            at = stop


def stored_type(dtype: np.dtype, where: object) -> np.dtype:
    """The smallest of the six types of `Rows` that holds values of `dtype`."""
    if is_bfloat16(dtype):
        return dtype
    if dtype.kind not in "biuf":
        kind = {"c": "complex numbers", "U": "text", "S": "text", "V": "records"}
        raise InputError(f"holds {kind.get(dtype.kind, dtype.name)}, not real numbers", at=where)
    if dtype.kind == "f":
        return np.dtype(f"f{min(dtype.itemsize, 8)}")
    if dtype.itemsize == 1:
        return np.dtype(np.int8 if dtype.kind == "i" else np.uint8)
    return np.dtype(np.float32 if dtype.itemsize == 2 else np.float64)


def matrix_shape(shape: tuple[int, ...], where: object) -> tuple[int, int]:
    """(n, d), if this is a shape that rows can have."""
    if len(shape) != 2 or min(shape) < 0:
        raise InputError(
            f"has shape {shape}, and vectors must be a 2-D array with one in each row",
            "reshape it",
            at=where,
        )
    if shape[0] and not 1 <= shape[1] <= MAX_DIMENSION:
        raise InputError(
            f"has {shape[1]:,} values a row, and the limits are 1 and {MAX_DIMENSION:,}", at=where
        )
    return int(shape[0]), int(shape[1])


def faults_within(faults: Faults, start: int, stop: int) -> Faults:
    """Those of a range, numbered from its start."""
    return {row - start: cause for row, cause in faults.items() if start <= row < stop}


def non_finite(block: np.ndarray) -> np.ndarray:
    """The indices of the rows of `block` that hold a NaN or an infinity."""
    found = [np.empty(0, np.int64)]
    if block.dtype.kind not in "biu" and block.size:
        step = max(1, _CHECKED_AT_ONCE // block.shape[1])
        for at in range(0, len(block), step):
            piece = block[at : at + step]
            if piece.itemsize == 2:  # NumPy has no vector code for these types
                exponent = 0x7F80 if is_bfloat16(piece.dtype) else 0x7C00
                finite = (piece.view(np.uint16) & exponent) != exponent
            else:
                finite = np.isfinite(piece)
            if not finite.all():
                found.append(at + np.flatnonzero(~finite.all(axis=1)))
    return np.concatenate(found)
