"""Rows that stay in their files, which are joined end to end."""

from __future__ import annotations

import bisect
import hashlib
import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from re_dist.common.bfloat16 import widened
from re_dist.common.plurals import counted
from re_dist.errors import InputError
from re_dist.io.arrays import ArrayRows, WeighedRows, digest
from re_dist.io.formats.names import listed
from re_dist.io.formats.part import Part, for_each_file
from re_dist.io.formats.raw import RawPart
from re_dist.io.rows import Faults, Rows, stored_type
from re_dist.io.storage import Entry, Inaccessible
from re_dist.io.storage.downloads import GAP_BYTES
from re_dist.io.storage.protocol import CONNECTIONS

if TYPE_CHECKING:
    import pyarrow as pa

MAX_SHIPPED_BYTES = 256 * 10**6  # more spare larger inputs a shared storage, and fill the driver
_HASHED_BYTES = 128 << 20  # of all files; more know a fresh copy for the same, and delay the start
_SAMPLE_BYTES = 1 << 14  # in each piece of a file that is too large to hash whole
_DISK_SAMPLES, _STORE_SAMPLES = 64, 3  # such pieces; each costs a seek or a request
_EXPECTED_BYTES = (
    2 << 30
)  # read ahead; more would not arrive in time, or stay in the system's cache
_LISTED_FILES = 100
_NAMED = 3  # files in the line that says what was read, and twice as many columns


class FileRows(WeighedRows):
    """The rows of `parts`, none of which is empty. `passed` is the files that lay beside them."""

    _passed: tuple[str, ...] = ()

    def __init__(
        self, parts: Sequence[Part], weights: Any = None, passed: Sequence[Entry] = ()
    ) -> None:
        self.parts = list(parts)
        if names := [file.location.name for file in passed]:
            self._passed = (f"file{'s' * (len(names) > 1)} {listed(names, _NAMED)}",)
        *self._starts, self.n = itertools.accumulate((part.n for part in parts), initial=0)
        self.d = _common_dimension(parts)
        if len(kinds := {part.dtype for part in parts}) > 1:
            kinds = {widened(np.empty(0, kind)).dtype for kind in kinds}
        self.dtype = stored_type(np.result_type(*kinds), "the input")
        self._id_column = parts[0].id_column
        self._text_ids = any(part.text_ids for part in parts)
        self._weigh(weights)

    @property
    def reads_quickly(self) -> bool:
        return all(isinstance(part, RawPart) and part.file.location.is_local for part in self.parts)

    def expect(self) -> None:
        files = [part.file for part in self.parts if part.file.location.is_local]
        if sum(file.size for file in files) <= _EXPECTED_BYTES:
            for file in files:
                file.read_ahead()

    def scan(self, start: int, stop: int) -> tuple[np.ndarray, Faults]:
        blocks, faults = [], Faults()
        for part, first, low, high in self._spans(start, stop):
            if part.d:
                block, found = part.scan(low, high)
            else:
                block = np.zeros((high - low, self.d), self.dtype)
                found = dict.fromkeys(range(high - low), "is null")
            blocks.append(np.ascontiguousarray(block, self.dtype))
            faults |= {first + low - start + row: cause for row, cause in found.items()}
        if len(blocks) == 1:
            return blocks[0], faults
        return np.concatenate([np.empty((0, self.d), self.dtype), *blocks]), faults

    def pick(self, numbers: np.ndarray) -> tuple[np.ndarray, Faults]:
        if all(part.file.location.is_local for part in self.parts):
            return super().pick(numbers)
        # Other formats go on from where their last read ended.
        by_range = all(isinstance(part, RawPart) for part in self.parts)
        return self._pick_in_runs(numbers, GAP_BYTES, CONNECTIONS if by_range else 1)

    def locate(self, row: int) -> str:
        index = bisect.bisect_right(self._starts, row) - 1
        return self.parts[index].locate(row - self._starts[index])

    def fingerprint(self) -> dict[str, Any]:
        allowance = _HASHED_BYTES // len(self.parts)
        files = [part.file for part in self.parts]
        versions = {part.file: part.version for part in self.parts}
        summaries = for_each_file(lambda file: versions[file] or _summary(file, allowance), files)
        found = dict(zip((str(file.location) for file in files), summaries, strict=True))
        order = "\0".join(f"{part.file.location} {part.n}" for part in self.parts)
        found["the order and rows of the files"] = digest(np.frombuffer(ascii(order).encode(), "B"))
        found["the columns"] = f"{self.parts[0].columns}, ids {self._id_column}, {self.d} values"
        if self.parts[0].raw:
            found["the type of the bytes"] = self.parts[0].raw
        return found | self._weights_fingerprint()

    def stamps(self) -> dict[str, str]:
        allowance = _HASHED_BYTES // len(self.parts)
        return {
            str(file.location): file.stamp for file in self.files() if _sampled(file, allowance)
        }

    def files(self) -> Sequence[Entry]:
        return [part.file for part in self.parts if not part.version]

    def describe(self) -> dict[str, Any]:
        return {
            "files": [str(part.file.location) for part in self.parts[:_LISTED_FILES]],
            "file_count": len(self.parts),
            "bytes": sum(part.file.size for part in self.parts),
            **super().describe(),
            "column": ",".join(self.parts[0].columns) or None,
            "id_column": self._id_column,
            "left_out": self._left_out(),
        }

    def summary(self) -> str:
        """What is read and what is not, in one line."""
        first, more = self.parts[0], len(self.parts) - 1
        shape = f"{counted(self.n, 'row')} of {counted(self.d, 'dimension')}"
        text = f"read {shape} from {first.file.location}"
        text += f" and {counted(more, 'more file')}" if more else ""
        if columns := first.columns or first.positions:
            shown = (
                listed(columns)
                if len(columns) <= 2 * _NAMED
                else f"{listed(columns[:2])} … {listed(columns[-1:])}"
            )
            text += f", column{'s' * (len(columns) > 1 or '-' in ''.join(first.positions))} {shown}"
        text += f", with ids from {self._id_column}" if self._id_column else ""
        return f"{text}; left out {'; '.join(self._left_out()) or 'nothing'}"

    def _left_out(self) -> list[str]:
        found = columns_left_out([name for part in self.parts for name in part.left_out])
        skipping = [part for part in self.parts if part.skipped]
        for part in skipping[:1]:
            place = f" of {part.file.location.name}" if len(self.parts) > 1 else ""
            found += [what + place for what in part.skipped]
        found += [f"lines of {len(skipping) - 1:,} more files"] if len(skipping) > 1 else []
        return [*found, *self._passed]

    def ids(self, start: int, stop: int) -> pa.Array:
        if self._id_column is None:
            return super().ids(start, stop)
        import pyarrow as pa

        from re_dist.io.formats.cells import as_ids

        pieces = [pa.array([], pa.string() if self._text_ids else pa.int64())]
        for part, first, low, high in self._spans(start, stop):
            pieces.append(as_ids(part.ids(low, high), self._text_ids, self.locate, first + low))
        return pa.concat_arrays(pieces)

    def portable(self, start: int, stop: int) -> Self:
        view, spans = super().portable(start, stop), list(self._spans(start, stop))
        view.parts, view._starts = [span[0] for span in spans], [span[1] for span in spans]
        return view

    def shipped(self) -> Rows:
        for part in self.parts:
            part.check()  # a file that is gone here too is reported as that
        size = self.n * self.d * self.dtype.itemsize
        if size > MAX_SHIPPED_BYTES:
            raise Inaccessible(
                f"a worker cannot read the input, and at {size / 1e6:,.0f} MB it is too "
                f"large to send (the limit is {MAX_SHIPPED_BYTES / 1e6:,.0f} MB)",
                "put it on S3, GCS or a disk that all nodes share, and check that the workers "
                "have access",
                at=self.parts[0].file.location,
            )
        values, faults = self.scan(0, self.n)
        ids = None if self._id_column is None else self.ids(0, self.n)
        return ArrayRows(values, self.n, 0, faults, ids, self._weights, origin=self)

    def _spans(self, start: int, stop: int) -> Iterator[tuple[Part, int, int, int]]:
        """Each part with rows in the range: the number of its first row, and its own range."""
        stop = min(stop, self.n)
        index = bisect.bisect_right(self._starts, start) - 1
        while start < stop:
            if (
                not 0 <= index < len(self.parts)
                or start >= self._starts[index] + self.parts[index].n
            ):
                raise IndexError(f"row {start} was not sent to this worker")
            part, first = self.parts[index], self._starts[index]
            yield part, first, start - first, min(stop - first, part.n)
            start, index = first + part.n, index + 1


def columns_left_out(names: Sequence[str]) -> list[str]:
    names = list(dict.fromkeys(names))
    return [f"column{'s' * (len(names) > 1)} {listed(names, 2 * _NAMED)}"] if names else []


def _common_dimension(parts: Sequence[Part]) -> int:
    known = [part for part in parts if part.d]
    if not known:
        raise InputError("every vector is null or empty", at=parts[0].file.location)
    for part in known:
        if part.d != known[0].d:
            raise InputError(
                f"has dimension {part.d}, and {known[0].file.location} has {known[0].d}; all "
                "input must have one dimension",
                at=part.file.location,
            )
    return known[0].d


def _sampled(file: Entry, allowance: int) -> bool:
    if file.location.is_local:
        return file.size > max(_DISK_SAMPLES * _SAMPLE_BYTES, allowance)
    return file.size > max(_STORE_SAMPLES * _SAMPLE_BYTES, allowance // 16)


def _summary(file: Entry, allowance: int) -> str:
    """A file's size and a hash: of all of it if that is cheap, and else of evenly spread pieces."""
    count, size = (_DISK_SAMPLES if file.location.is_local else _STORE_SAMPLES), _SAMPLE_BYTES
    starts = [(file.size - size) * i // (count - 1) for i in range(count)]
    if not _sampled(file, allowance):
        size = 1 << 22
        starts = list(range(0, file.size, size))

    content = hashlib.sha256()
    for first in range(0, len(starts), _STORE_SAMPLES):  # so few are fetched together
        together = starts[first : first + _STORE_SAMPLES]
        pieces = [(start, bytearray(min(size, file.size - start))) for start in together]
        file.read_into(pieces)
        for _, piece in pieces:
            content.update(piece)
    return f"{file.size} bytes, {content.hexdigest()[:16]}"
