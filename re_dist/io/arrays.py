"""Rows that are held in memory."""

from __future__ import annotations

import copy
import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from re_dist.errors import InputError, Place
from re_dist.io.rows import Faults, Rows, faults_within, matrix_shape, stored_type
from re_dist.io.storage import checksum_of
from re_dist.io.tensors import untensored

if TYPE_CHECKING:
    import pyarrow as pa

_HASHED_BYTES = 64 << 20  # in a fingerprint, which stored jobs hold
_HASHED_IDS = 1 << 17  # at once


@dataclass(eq=False, repr=False)
class ArrayRows(Rows):
    """The rows from `first` on of a set of `n`. `origin` is the files that they came from.

    `columns` describes those of the data frame that they came from.
    """

    values: np.ndarray
    n: int
    first: int = 0
    faults: Faults = field(default_factory=dict)
    given_ids: pa.Array | None = None
    given_weights: np.ndarray | None = None
    origin: Rows | None = None
    columns: dict[str, Any] | None = None
    in_memory: bool = field(default=True, init=False)

    def __post_init__(self) -> None:
        self.d, self.dtype = self.values.shape[1], self.values.dtype

    def scan(self, start: int, stop: int) -> tuple[np.ndarray, Faults]:
        held = self._held(start, stop)
        return self.values[held], faults_within(self.faults, held.start, held.stop)

    def locate(self, row: int) -> str:
        return self.origin.locate(row) if self.origin else Place("the array", row=row)

    def fingerprint(self) -> dict[str, Any]:
        if self.origin:
            return self.origin.fingerprint()
        sample = np.ascontiguousarray(self.values[:: 1 + self.values.nbytes // _HASHED_BYTES])
        found = {"the array": f"{self.n} × {self.d} {self.dtype}, {digest(sample)}"}
        if self.given_weights is not None:
            found["the weights"] = digest(self.given_weights)
        return found

    def stamps(self) -> dict[str, str]:
        return self.origin.stamps() if self.origin else self._hashes

    @cached_property
    def _hashes(self) -> dict[str, str]:
        found = {}
        if self.values.nbytes >= _HASHED_BYTES:
            found["the array"] = checksum_of([self.values.view(np.uint8).reshape(-1).data]).xxh3
        if self.given_ids is not None:
            found["the ids"] = digest_of_ids(self.given_ids)
        return found

    def describe(self) -> dict[str, Any]:
        return self.origin.describe() if self.origin else super().describe() | (self.columns or {})

    def ids(self, start: int, stop: int) -> pa.Array:
        if self.given_ids is None:
            return super().ids(start, stop)
        return self.given_ids[self._held(start, stop)]

    def weights(self, start: int, stop: int) -> np.ndarray | None:
        return None if self.given_weights is None else self.given_weights[self._held(start, stop)]

    def portable(self, start: int, stop: int) -> Rows:
        values, faults = self.scan(start, stop)
        ids = None
        if self.given_ids is not None:  # a slice would pickle with its whole buffer
            ids = self.ids(start, stop).take(np.arange(len(values)))
        return replace(
            self,
            values=values,
            first=start,
            faults=faults,
            given_ids=ids,
            given_weights=self.weights(start, stop),
            origin=self.origin and self.origin.portable(start, stop),
        )

    def _held(self, start: int, stop: int) -> slice:
        if start < self.first or min(stop, self.n) > self.first + len(self.values):
            raise IndexError(f"rows {start} to {stop} were not sent to this worker")
        return slice(start - self.first, stop - self.first)


class WeighedRows(Rows):
    """Rows that stay where they are stored, while their weights travel with them by range."""

    _weights: np.ndarray | None = None
    _first_weight = 0

    def weights(self, start: int, stop: int) -> np.ndarray | None:
        if self._weights is None:
            return None
        return self._weights[start - self._first_weight : stop - self._first_weight]

    def portable(self, start: int, stop: int) -> Self:
        view = copy.copy(self)
        view._weights, view._first_weight = self.weights(start, stop), start
        return view

    def _weigh(self, weights: Any) -> None:
        self._weights = None if weights is None else as_weights(weights, self.n)

    def _weights_fingerprint(self) -> dict[str, str]:
        return {} if self._weights is None else {"the weights": digest(self._weights)}


def as_matrix(source: Any, where: str = "the array") -> np.ndarray:
    """`source` as rows in a stored type. It is copied only if its type or layout demands it."""
    if hasattr(source := untensored(source), "toarray"):
        raise InputError("is sparse, and rows must be dense", "call .toarray() on it", at=where)
    try:
        array = np.asarray(source)
        if array.dtype == object:
            array = (np.array(array.tolist()) if array.ndim == 1 else array).astype(np.float64)
    except (ValueError, TypeError) as error:
        raise InputError(f"is not rows of numbers of one length ({error})", at=where) from None
    matrix_shape(array.shape, where)
    return np.ascontiguousarray(array, stored_type(array.dtype, where))


def as_weights(weights: Any, n: int) -> np.ndarray:
    """One checked float64 weight for each of `n` rows."""
    weights = untensored(weights)
    try:
        array = np.asarray(weights, np.float64)
    except (ValueError, TypeError):
        raise InputError("the weights must be numbers, one for each row") from None
    if array.shape not in ((), (n,)):
        raise InputError(f"the weights have shape {array.shape}, and there are {n:,} rows")
    array = np.ascontiguousarray(np.full(n, array) if array.ndim == 0 else array)
    if len(bad := np.flatnonzero(~(np.isfinite(array) & (array >= 0)))):
        raise InputError(f"the weight of row {bad[0]} is {array[bad[0]]}; it must be 0 or more")
    if not array.any():
        raise InputError("the weights are all zero; at least one must be positive")
    return array


def digest_of_ids(ids: pa.Array) -> str:
    content = hashlib.sha256()
    for at in range(0, len(ids), _HASHED_IDS):
        content.update(ascii(ids[at : at + _HASHED_IDS].to_pylist()).encode())
    return content.hexdigest()[:16]


def digest(array: np.ndarray) -> str:
    return hashlib.sha256(array.view(np.uint8).data).hexdigest()[:16]
