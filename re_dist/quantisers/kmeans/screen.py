"""The candidate search in bytes, which takes a quarter of the multiplications.

A row and its candidates are taken from their common anchor, and each is rounded on its own scale:
the row to 7 bits and the candidate to 8. A score is then off by about 0.5% of the product of those
two lengths at most, wherever the points lie, so only near ties can go the other way. The integer
sums are the same on every processor.
"""

from typing import Any, NamedTuple

import numpy as np

from re_dist.native import Matrix, Vector, inlined, intrinsics_of
from re_dist.vectors.simd.lanes import LANES, load, padded, splat, store, total
from re_dist.vectors.simd.tile import transpose
from re_dist.vectors.tables import aligned

DIMENSIONS = range(32, 1 << 16)
"""Shorter rows gain nothing, and longer ones could overflow the sums."""
ROW_ZERO = 64
"""Rows are unsigned, from 1 to 127, which AVX2 multiplies without saturating."""
TINY = np.float32(1e-30)

_intrinsic = intrinsics_of("re_dist.vectors.simd.ir.bytes")
_widen, _greatest = map(_intrinsic, ("widen", "greatest"))
_store_bytes, _lowest_scores = map(_intrinsic, ("store_bytes", "lowest_scores"))


class Screen(NamedTuple):
    """One thread's scratch space. An int32 holds four dimensions."""

    gap: Vector[np.float32]  # (padded d,) float32: a point less the anchor
    rows: Matrix[np.int32]  # (16, quads) int32
    tile: Matrix[np.int32]  # (quads, 16) int32
    row_units: Vector[np.float32]  # (16,) float32: what one level is worth
    table: Matrix[np.int32]  # (most candidates, quads) int32
    units: Vector[np.float32]  # (most candidates,) float32, negated
    offsets: Vector[np.int32]  # (most candidates,) int32: takes ROW_ZERO out of a product


def new_screen(d: int, candidates: int) -> Screen:
    quads = padded(d, 4 * LANES) // 4
    rows, tile = aligned((2, LANES, quads), np.int32)
    return Screen(
        aligned((padded(d),), np.float32),
        rows,
        tile.reshape(quads, LANES),
        np.zeros(LANES, np.float32),
        aligned((candidates, quads), np.int32),
        np.zeros(candidates, np.float32),
        np.zeros(candidates, np.int32),
    )


@inlined
def _reach(points: np.ndarray, i: int, centroids: np.ndarray, anchor: int, gap: np.ndarray) -> Any:
    """gap ← points[i] − centroids[anchor]. Gives its largest magnitude, kept above 0."""
    reach, width = splat(gap, TINY), len(gap)
    for at in range(0, width, LANES):
        store(gap, at, load(points, i * width + at) - load(centroids, anchor * width + at))
        reach = _widen(reach, load(gap, at))
    return _greatest(reach)


@inlined
def pack_candidate(centroids: np.ndarray, anchor: int, other: int, screen: Screen, j: int) -> Any:
    """Put centroid `other` in place j of the table. Gives its squared distance from the anchor."""
    gap = screen.gap
    unit = _reach(centroids, other, centroids, anchor, gap) * np.float32(1 / 127)
    scale, levels, squares = splat(gap, np.float32(1) / unit), splat(gap, 0.0), splat(gap, 0.0)
    for at in range(0, len(gap), LANES):
        value, place = load(gap, at), j * screen.table.shape[1] + (at >> 2)
        levels = levels + _store_bytes(screen.table, place, value * scale)
        squares = squares + value * value
    screen.units[j], screen.offsets[j] = -unit, -ROW_ZERO * np.int32(total(levels))
    return total(squares)


@inlined
def pack_row(
    points: np.ndarray, i: int, centroids: np.ndarray, anchor: int, screen: Screen, lane: int
) -> None:
    gap = screen.gap
    unit = _reach(points, i, centroids, anchor, gap) * np.float32(1 / (ROW_ZERO - 1))
    scale, zero = splat(gap, np.float32(1) / unit), splat(gap, ROW_ZERO)
    for at in range(0, len(gap), LANES):
        place = lane * screen.rows.shape[1] + (at >> 2)
        _store_bytes(screen.rows, place, load(gap, at) * scale + zero)
    screen.row_units[lane] = unit


@inlined
def search_packed(screen: Screen, bias: np.ndarray, best: np.ndarray, gap: np.ndarray) -> None:
    """As `lowest_scores`, for the packed rows and candidates."""
    transpose(screen.rows, 0, screen.tile)
    terms = (bias, screen.units, screen.offsets, screen.row_units)
    _lowest_scores(screen.tile, len(screen.gap) >> 2, screen.table, terms, best, gap)
