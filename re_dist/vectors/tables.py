"""Tables of (k, d) values that may be too large to copy: slabs of them, and their memory."""

import math
import mmap
from collections.abc import Callable
from typing import Any

import numpy as np

from re_dist.common.threads import spans
from re_dist.vectors.simd.lanes import LANES, aligned, padded

SLAB_VALUES = 1 << 20
"""Handled at once where a whole table would need a temporary. More take more memory."""


def slabs(table: np.ndarray) -> list[slice]:
    return spans(len(table), max(2, SLAB_VALUES // max(1, math.prod(table.shape[1:]))))


def by_slab(function: Callable[..., np.ndarray], *tables: np.ndarray) -> np.ndarray:
    """`function(*tables)`, for one that treats each row alone, with small temporaries."""
    parts, out = slabs(tables[0]), None
    if len(parts) < 2:
        return function(*tables)
    for part in parts:
        some = function(*(table[part] for table in tables))
        out = aligned((len(tables[0]), *some.shape[1:]), some.dtype) if out is None else out
        out[part] = some
    assert out is not None
    return out


def largest(table: np.ndarray) -> float:
    """The greatest magnitude."""
    return float(max(table.max(), -table.min()))


def pad_columns(points: np.ndarray, dtype: Any) -> np.ndarray:
    """A copy of (…, d) points whose rows are whole vectors, filled with zeros."""
    out = aligned((*points.shape[:-1], padded(points.shape[-1], LANES)), dtype)
    out[..., : points.shape[-1]] = points
    return out


def for_kernel(table: np.ndarray, dtype: Any) -> np.ndarray:
    """As `pad_columns`, but a large table is not copied merely to align it."""
    fits = table.dtype == dtype and table.shape[-1] % LANES == 0 and table.size > SLAB_VALUES
    return np.ascontiguousarray(table) if fits else pad_columns(table, dtype)


class Draining:
    """A table of int64 zeros whose memory goes back to the system as its rows are taken out."""

    def __init__(self, rows: int, width: int) -> None:
        self._memory = None
        if rows * width <= SLAB_VALUES or not hasattr(mmap, "MADV_DONTNEED"):
            self.values = aligned((rows, width), np.int64)
            return
        self._memory = mmap.mmap(-1, 8 * rows * width, flags=mmap.MAP_PRIVATE)
        self.values = np.frombuffer(self._memory, np.int64).reshape(rows, width)

    def take(self, numbers: np.ndarray, columns: int) -> np.ndarray:
        """The rows with these ascending numbers. They, and all before them, are then lost."""
        taken = self.values[numbers, :columns]
        if self._memory is not None and len(numbers):
            done = (int(numbers[-1]) + 1) * self.values.strides[0]
            self._memory.madvise(mmap.MADV_DONTNEED, 0, done // mmap.PAGESIZE * mmap.PAGESIZE)
        return taken


def decoded(codebooks: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """(n, M · length): side by side, what `codes` name in (M, K, length) `codebooks`."""
    subspaces, size, length = codebooks.shape
    places = codes.astype(np.intp, copy=False) + size * np.arange(subspaces)
    codewords = codebooks.reshape(-1, length).take(places, axis=0)
    return codewords.reshape(len(codes), subspaces * length)
