"""Rows that are computed from other rows as they are read."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from re_dist.common.threads import each, spans
from re_dist.core.sharded import BLOCK
from re_dist.io.rows import Faults, Rows
from re_dist.io.storage import Entry

if TYPE_CHECKING:
    import pyarrow as pa


class View(Rows):
    """Rows that are read through `source` and travel as it does, with its ids and weights."""

    def __init__(self, source: Rows, d: int, dtype: np.dtype) -> None:
        self.n, self.d, self.dtype = source.n, d, dtype
        self._source, self.inflates = source, source.inflates

    @property
    def reads_quickly(self) -> bool:
        return self._source.reads_quickly and 2 * self.n > self._source.n  # not a thin sample

    def locate(self, row: int) -> str:
        return self._source.locate(row)

    def fingerprint(self) -> dict[str, Any]:
        return self._source.fingerprint()

    def stamps(self) -> dict[str, str]:
        return self._source.stamps()

    def files(self) -> Sequence[Entry]:
        return self._source.files()

    def ids(self, start: int, stop: int) -> pa.Array:
        return self._source.ids(start, stop)

    def weights(self, start: int, stop: int) -> np.ndarray | None:
        return self._source.weights(start, stop)

    def portable(self, start: int, stop: int) -> Rows:
        return self._over(self._source.portable(start, stop))

    def shipped(self) -> Rows:
        return self._over(self._source.shipped())

    def _over(self, source: Rows) -> Rows:
        view = copy.copy(self)
        view._source = source
        return view


class ConvertedRows(View):
    """Each row comes from its own row of `source`, so that a sample reads no other."""

    def scan(self, start: int, stop: int) -> tuple[np.ndarray, Faults]:
        return self._convert(*self._source.scan(start, stop))

    def pick(self, numbers: np.ndarray) -> tuple[np.ndarray, Faults]:
        return self._convert(*self._source.pick(numbers))

    def _convert(self, block: np.ndarray, faults: Faults) -> tuple[np.ndarray, Faults]:
        return block, faults


class UnitRows(ConvertedRows):
    """Rows scaled to length 1. A zero row is invalid, unless rows weigh as much as their length."""

    def __init__(self, source: Rows, *, weighs: bool = False) -> None:
        super().__init__(source, source.d, np.result_type(np.float32, source.dtype))
        self._weighs = weighs

    def _convert(self, block: np.ndarray, faults: Faults) -> tuple[np.ndarray, Faults]:
        lengths = _lengths(block)
        zero = np.flatnonzero(lengths == 0)
        lengths[zero] = 1
        if not self._weighs:
            faults = dict.fromkeys(zero.tolist(), "is zero, so it has no cosine") | faults
        with np.errstate(invalid="ignore"):
            return np.divide(block, lengths[:, None], out=np.empty(block.shape, self.dtype)), faults

    def weights(self, start: int, stop: int) -> np.ndarray | None:
        given = self._source.weights(start, stop)
        if not self._weighs:
            return given
        pieces = [
            (start + span.start, start + span.stop) for span in spans(stop - start, 8 * BLOCK)
        ]
        lengths = np.concatenate([_lengths(self._source.fetch(*piece)) for piece in pieces])
        return lengths if given is None else lengths * given


class MappedRows(View):
    """`function` of each block of rows: (n, source.d) to (n, d) float32. It must pickle."""

    reads_quickly = False

    def __init__(self, source: Rows, function: Callable[[np.ndarray], np.ndarray], d: int) -> None:
        super().__init__(source, d, np.dtype(np.float32))
        self._function = function

    def scan(self, start: int, stop: int) -> tuple[np.ndarray, Faults]:
        return self._map(self._source.read(start, stop))

    def pick(self, numbers: np.ndarray) -> tuple[np.ndarray, Faults]:
        return self._map(self._source.sound(numbers, *self._source.pick(numbers)))

    def _map(self, block: np.ndarray) -> tuple[np.ndarray, Faults]:
        out = np.empty((len(block), self.d), self.dtype)
        each(lambda span: np.copyto(out[span], self._function(block[span])), spans(len(out), BLOCK))
        return out, {}


def _lengths(block: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", block, block, dtype=np.float64))
