"""Normalisation: training sees rows centred, and scaled by a power of two into [−1, 1].

Centring keeps float32 products accurate under a large offset. Scaling keeps squares from
overflowing and gives the fixed-point sums a known range. Rows stay in their stored type and are
converted a few at a time.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from re_dist.errors import InputError
from re_dist.native import Matrix, Out, Real, Vector, inlined, kernel
from re_dist.vectors.tables import largest

STORED_TYPES = "float32", "uint8", "float16", "int8", "bfloat16", "float64"
LIMITS = {np.dtype("float32"): 1e36, np.dtype("float64"): 1e140}
WILD = 1000
"""A centre this many times the rows' spread away from them would cost three of their digits."""


class Stored(NamedTuple):
    """Rows as bytes with a type code, so that one compiled kernel serves every stored type."""

    raw: Matrix[np.uint8]
    code: int
    centre: Vector[Real]
    scale: Vector[Real]


@dataclass(frozen=True)
class Normalisation:
    """x̃ = (x − centre) · scale. `centre`: (d,), float64 for float64 rows and else float32."""

    centre: np.ndarray
    scale: float

    @property
    def dtype(self) -> np.dtype:
        return self.centre.dtype

    def stored(self, rows: np.ndarray) -> Stored:
        raw = np.ascontiguousarray(rows).view(np.uint8)
        scale = np.array([self.scale], self.dtype)
        return Stored(
            raw, STORED_TYPES.index(rows.dtype.name), np.ascontiguousarray(self.centre), scale
        )

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """(n, d) rows, normalised in its precision."""
        out = np.empty(rows.shape, self.dtype)
        _convert(self.stored(rows), out)
        return out

    def apply_exactly(self, rows: np.ndarray) -> np.ndarray:
        """The same, but float64 rows keep their precision."""
        centre = self.centre.astype(working_type(rows.dtype, self.dtype))
        return Normalisation(centre, self.scale).apply(rows)

    def undo(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(points, np.float64) / self.scale + self.centre


def working_type(*dtypes: np.dtype) -> np.dtype:
    return np.result_type(np.float32, *dtypes)


def normalisation_for(points: np.ndarray, dtype: np.dtype) -> Normalisation:
    """One that suits a search among `points`."""
    centre = robust_centre(points).astype(dtype)
    ends = np.stack([points.min(axis=0), points.max(axis=0)])
    return Normalisation(centre, scale_for(largest(ends - centre), dtype))


def robust_centre(rows: np.ndarray) -> np.ndarray:
    """A trimmed mean; or the median, in a column where wild values outlast the trimming."""
    ordered = np.sort(rows[:: max(1, len(rows) // 256)].astype(np.float64), axis=0)
    n, cut = len(ordered), len(ordered) // 32
    mean, median = ordered[cut : n - cut].mean(axis=0), ordered[n // 2]
    spread = (ordered[2 * n // 3] - ordered[n // 3]).max()
    return np.where((np.abs(mean - median) > WILD * spread) & (spread > 0), median, mean)


def scale_for(extent: float, dtype: np.dtype) -> float:
    limit = LIMITS[np.dtype(dtype)]
    if not extent < limit:
        raise InputError(
            f"values lie {extent:.3g} apart, and the limit for {dtype} is {limit:g}", "rescale them"
        )
    return 2.0 ** -math.frexp(max(extent, 1 / limit))[1] if extent else 1.0


@inlined
def _shift(values: Any, stored: Stored, out: Any) -> None:
    centre, scale = stored.centre, stored.scale[0]
    for j in range(len(centre)):
        out[j] = (values[j] - centre[j]) * scale


@inlined
def is_ready(stored: Stored, row: Any) -> bool:
    """Whether the rows already have the type and the padded length of the scratch `row`."""
    return len(stored.centre) == len(row) and stored.raw.shape[1] == len(row) * row.itemsize


@inlined
def read_row(stored: Stored, i: int, out: Any) -> None:
    """out[:d] ← row i, normalised."""
    raw = stored.raw[i]
    if stored.code == 0:
        _shift(raw.view(np.float32), stored, out)
    elif stored.code == 1:
        _shift(raw, stored, out)
    elif stored.code == 2:
        # Numba has no float16: move its bits into a float32 and correct the exponent's bias.
        halves, centre, scale = raw.view(np.uint16), stored.centre, stored.scale[0]
        for j in range(len(centre)):
            bits = np.uint32((halves[j] & 0x8000) << 16 | (halves[j] & 0x7FFF) << 13)
            out[j] = (bits.view(np.float32) * np.float32(2.0**112) - centre[j]) * scale
    elif stored.code == 3:
        _shift(raw.view(np.int8), stored, out)
    elif stored.code == 4:
        uppers, centre, scale = raw.view(np.uint16), stored.centre, stored.scale[0]
        for j in range(len(centre)):
            out[j] = (np.uint32(uppers[j] << 16).view(np.float32) - centre[j]) * scale
    else:
        _shift(raw.view(np.float64), stored, out)


@kernel
def _convert(stored: Stored, out: Out[Matrix[Real]]) -> None:
    for i in range(len(out)):
        read_row(stored, i, out[i])
