"""The stages of `kernels.sweep` for long rows and many centroids, relative to each row's anchor.

Differences from the anchor are small wherever the points lie. So they can be compared in int8, and
those of the rows that stay can be summed in int32. The sums are of ŷ less the row's centroid.
"""

from typing import Any, NamedTuple

import numpy as np

from re_dist.native import Matrix, Out, Real, Vector, inlined, kernel
from re_dist.quantisers.kmeans.kernels import (
    ERROR,
    HALF_MASS,
    MASS,
    SIZE,
    TALLIES,
    UTILITY,
    WEIGHT,
    Batch,
    Data,
    Queue,
    Tables,
    Totals,
    cut_slot,
    fetch_ahead,
    lock_cluster,
    remember,
    robust_weight,
    sweep,
    tally_row,
    unlock_cluster,
)
from re_dist.vectors.expansion import DEPTH
from re_dist.vectors.normalisation import is_ready, read_row
from re_dist.vectors.simd.bytes import (
    BLOCK,
    Packed,
    Tile,
    close_tile,
    measured,
    multiply,
    new_packed,
    new_tile,
    pack_centroid,
    pack_row,
)
from re_dist.vectors.simd.lanes import (
    LANES,
    add_rounded,
    add_short,
    aligned,
    fused,
    load,
    maximum,
    minimum,
    move_short,
    padded,
    prefetch,
    single,
    splat,
    store,
    total,
    where_less,
)
from re_dist.vectors.simd.tile import GROUP
from re_dist.vectors.sums import Units, tally

SHORT_ROWS, SHORT_LIMIT = 128, 2.0**24
"""So many terms below that limit fit in an int32."""
SHORT_BITS = 22
"""The int32 sums count in this power of two below the distance to the next centroid."""
LEAST_SHORT_WEIGHT = 2.0**-6
"""Lighter rows would lose too many digits there."""
LEAST_SHORT_MASS = 2.0**12
"""In the units of a tally's first limb, for the same reason."""


class Scratch(NamedTuple):
    """One thread's, for a batch of 16 rows. D is d padded with zeros to whole blocks."""

    row: Vector[Real]  # (d,) x, where it must be converted
    zeros: Vector[Real]  # (d,)
    centred: Matrix[np.float32]  # (16, D) x − anchor
    expanded: Matrix[np.float32]  # (16, D) ŷ − anchor
    gap: Vector[np.float32]  # (D,) a row's new centroid − anchor
    drift: Vector[np.float32]  # (D,) anchor − its running average
    direction: Vector[np.float32]  # (D,) of the anchor's cut
    errors: Vector[np.float32]  # (16,) ‖x − anchor‖²
    sides: Vector[np.float32]  # (16,) (x − anchor) · direction
    longest: Vector[np.float32]  # (16,) this and the next are what `measured` gave
    largest: Vector[np.float32]
    winners: Vector[np.float32]  # (16,) places among the candidates
    margins: Vector[np.float32]  # (16,) half of how much farther the second centroid is
    labels: Vector[np.int32]  # (16,)
    tile: Tile  # `expanded` in int8
    packed: Packed  # candidate − anchor, in int8
    bias: Vector[np.float32]  # (n_candidates,) half of that squared length and the penalty
    sums: Matrix[np.int32]  # (2, D) as `Totals.sums` and `Totals.halves`, for rows that stay
    tallies: Matrix[np.int64]  # (TALLIES, 2) for those rows
    shift: Vector[np.int64]  # (1,) the bits by which `sums` are coarser than the totals
    n_pending: Vector[np.int64]  # (1,) the rows since `sums` were last emptied


def new_scratch(d: int, n_candidates: int, dtype: np.dtype) -> Scratch:
    width = padded(d, BLOCK)
    return Scratch._make(
        [
            *aligned((2, padded(d)), dtype),
            *aligned((2, LANES, width), np.float32),
            *aligned((3, width), np.float32),
            *aligned((6, LANES), np.float32),
            aligned((LANES,), np.int32),
            new_tile(d),
            new_packed(n_candidates, d),
            np.zeros(n_candidates, np.float32),
            aligned((2, width), np.int32),
            np.zeros((len(TALLIES), 2), np.int64),
            *aligned((2, 1), np.int64),
        ]
    )


@kernel
def sweep_in_int8(
    data: Data,
    queue: Queue,
    start: int,
    stop: int,
    tables: Tables,
    scratch: Out[Scratch],
    totals: Out[Totals],
) -> None:
    stages = _load_candidates, _expand, _assign, _accumulate
    sweep(data, queue, (start, stop), tables, scratch, totals, stages)


@inlined
def _load_candidates(
    anchor: int, candidates: Any, tables: Tables, scratch: Scratch, units: Units
) -> None:
    """Pack them, and fit the unit of the int32 sums to the distance to the nearest."""
    centroids, gaps, d = tables.centroids, scratch.centred, len(scratch.row)
    closest, slot = np.float32(np.inf), cut_slot(tables, anchor)
    for first in range(0, len(candidates), GROUP):  # in two loops, so no step waits for the last
        for j in range(GROUP):
            label = candidates[first + j]
            later = candidates[min(first + j + 2, len(candidates) - 1)]
            for at in range(0, d, LANES):
                prefetch(centroids, later * d + at)
                gap = load(centroids, label * d + at) - load(centroids, anchor * d + at)
                store(gaps, j * gaps.shape[1] + at, gap)
            apart, scratch.longest[j], scratch.largest[j] = measured(gaps, j)
            closest = closest if label == anchor else min(closest, apart)
            padding = first + j > 0 and label == anchor
            scratch.bias[first + j] = np.inf if padding else (apart + tables.penalties[label]) / 2
        for j in range(GROUP):
            longest, largest = scratch.longest[j], scratch.largest[j]
            pack_centroid(gaps, j, longest, largest, scratch.packed, first + j)
    for at in range(0, d, LANES):
        drift = load(centroids, anchor * d + at) - load(tables.averages, anchor * d + at)
        store(scratch.drift, at, drift)
        if slot >= 0:
            store(scratch.direction, at, load(tables.cut_directions, slot * d + at))
    distance, shift = np.sqrt(closest) * units.vector, 0
    while shift < 32 and distance > 2.0 ** (SHORT_BITS + shift):
        shift += 1
    scratch.shift[0] = shift


@inlined
def _expand(data: Data, batch: Batch, tables: Tables, scratch: Scratch) -> None:
    """ŷ = x + α·r, where r is a weighted sum of x less the average of each remembered label."""
    X, expanded, weights, anchor = data.X, scratch.expanded, tables.label_weights, batch.anchor
    d, gain = len(scratch.row), 1.0
    for weight in weights:
        gain += weight
    for b in range(len(batch.indices)):
        fetch_ahead(data, batch, b, 0)
        i, row = batch.indices[b], b * expanded.shape[1]
        labels, stayed = data.labels[i], weights[0]
        for age in range(1, DEPTH):
            stayed += weights[age] * (labels[age] == anchor)
        if is_ready(X, scratch.row):
            x = X.raw[i].view(scratch.row.dtype)
            _from_anchor(x, X.centre, X.scale[0], gain, stayed, anchor, tables, scratch, b)
        else:
            read_row(X, i, scratch.row)
            _from_anchor(scratch.row, scratch.zeros, 1.0, gain, stayed, anchor, tables, scratch, b)
        share = 0.0
        for age in range(1, DEPTH):  # the terms of the labels other than the anchor
            label, share = labels[age], share + weights[age]
            if age + 1 < DEPTH and labels[age + 1] == label:
                continue
            if label != anchor and share > 0:
                for at in range(0, d, LANES):
                    origin = load(tables.centroids, anchor * d + at)
                    drift = single(origin - load(tables.averages, label * d + at))
                    y = fused(splat(expanded, share), drift, load(expanded, row + at))
                    store(expanded, row + at, y)
            share = 0.0
        _, scratch.longest[b], scratch.largest[b] = measured(expanded, b)


@inlined
def _from_anchor(
    x: Any,
    centre: Any,
    scale: float,
    gain: float,
    stayed: float,
    anchor: int,
    tables: Tables,
    scratch: Scratch,
    b: int,
) -> None:
    """centred[b] ← x − anchor, and expanded[b] ← gain · (x − anchor) + stayed · drift."""
    like, d, row = scratch.centred, len(scratch.row), b * scratch.centred.shape[1]
    gains, drifts, scales = splat(like, gain), splat(like, stayed), splat(centre, scale)
    squares = side = splat(like, 0.0)
    for at in range(0, d, LANES):
        normalised = (load(x, at) - load(centre, at)) * scales
        centred = single(normalised - load(tables.centroids, anchor * d + at))
        store(scratch.centred, row + at, centred)
        store(scratch.expanded, row + at, fused(gains, centred, drifts * load(scratch.drift, at)))
        squares = fused(centred, centred, squares)
        side = fused(centred, load(scratch.direction, at), side)
    scratch.errors[b], scratch.sides[b] = total(squares), total(side)


@inlined
def _assign(data: Data, batch: Batch, tables: Tables, scratch: Scratch) -> None:
    """Label each ŷ by its products with the candidates in int8."""
    tile, bias, groups = scratch.tile, scratch.bias, len(scratch.bias) // GROUP
    for b in range(len(batch.indices)):
        pack_row(scratch.expanded, b, scratch.longest[b], scratch.largest[b], tile, b)
    close_tile(tile)
    lowest = second = splat(bias, np.inf)
    winner, row_units, fetched = splat(bias, 0.0), load(tile.units, 0), 0
    for group in range(groups):
        while fetched * groups < (group + 1) * len(batch.next_indices):
            fetch_ahead(data, batch, fetched, 1)
            fetched += 1
        multiply(tile, scratch.packed, group * GROUP)
        for place in range(GROUP):
            j = group * GROUP + place
            dot = load(tile.dots, place * LANES) * row_units
            score = splat(bias, bias[j]) - dot * splat(bias, scratch.packed.units[j])
            winner = where_less(score, lowest, splat(bias, j), winner)
            second, lowest = minimum(second, maximum(score, lowest)), minimum(score, lowest)
    store(scratch.winners, 0, winner)
    store(scratch.margins, 0, second - lowest)
    for b in range(len(batch.indices)):
        scratch.labels[b] = batch.candidates[int(scratch.winners[b])]


@inlined
def _accumulate(data: Data, batch: Batch, tables: Tables, scratch: Scratch, totals: Totals) -> None:
    """Add each ŷ to the sums of its new cluster, and remember its label."""
    anchor, units, penalties = batch.anchor, totals.units, tables.penalties
    short_unit = units.vector / (1 << scratch.shift[0])
    for b in range(len(batch.indices)):
        fetch_ahead(data, batch, b, 2)
        i, label = batch.indices[b], int(scratch.labels[b])
        error, side = scratch.errors[b], scratch.sides[b]
        if label != anchor:
            other, other_side = _from_other(label, anchor, tables, scratch, b, totals)
            # Without expansion a row moves only if it truly gains, so that plain steps settle.
            if tables.alpha or other + penalties[label] < error + penalties[anchor]:
                error, side = other, other_side
            else:
                label = anchor
        weight = data.sample_weight[i] if len(data.sample_weight) else 1.0
        mass, slot = robust_weight(tables, weight, error), cut_slot(tables, label)
        beyond = mass if slot >= 0 and side > tables.cut_offsets[slot] else 0.0
        utility = 2 * mass * scratch.margins[b] if scratch.margins[b] < np.inf else 0.0
        heavy = mass * units.coarse >= LEAST_SHORT_MASS and mass >= LEAST_SHORT_WEIGHT
        fits = max(scratch.largest[b], error) * short_unit**2 < 0.99 * SHORT_LIMIT**2
        if label == anchor and heavy and fits:
            _add_short(scratch.expanded, b, mass * short_unit, scratch, 0)
            if beyond:
                _add_short(scratch.centred, b, beyond * short_unit, scratch, 1)
            tally(scratch.tallies[ERROR], weight * error, units)
            tally(scratch.tallies[UTILITY], utility, units)
            # These weights are large enough for the first limb alone.
            scratch.tallies[WEIGHT, 0] += np.int64(weight * units.coarse)
            scratch.tallies[SIZE, 0] += np.int64(units.coarse)
            scratch.tallies[MASS, 0] += np.int64(mass * units.coarse)
            scratch.tallies[HALF_MASS, 0] += np.int64(beyond * units.coarse)
        else:
            moved, unit = label != anchor, units.vector
            lock_cluster(totals, label)
            _add_long(scratch.expanded, b, moved, mass * unit, scratch, totals.sums, label)
            if beyond:
                _add_long(scratch.centred, b, moved, beyond * unit, scratch, totals.halves, slot)
            tally_row(totals, label, weight, mass, error, utility, beyond)
            unlock_cluster(totals, label)
        remember(data, i, label, totals)
    scratch.n_pending[0] += len(batch.indices)
    if batch.is_last or scratch.n_pending[0] + LANES > SHORT_ROWS:
        _flush(anchor, tables, scratch, totals)


@inlined
def _from_other(
    label: int, anchor: int, tables: Tables, scratch: Scratch, b: int, totals: Totals
) -> Any:
    """Row b's error and side with another centroid, which it leaves in `scratch.gap`."""
    centroids, d, slot = tables.centroids, len(scratch.row), cut_slot(tables, label)
    squares = side = splat(scratch.gap, 0.0)
    for at in range(0, d, LANES):
        gap = load(centroids, label * d + at) - load(centroids, anchor * d + at)
        store(scratch.gap, at, gap)
        prefetch(totals.sums, label * d + at)
        prefetch(totals.sums, label * d + at + LANES // 2)
        centred = load(scratch.centred, b * len(scratch.gap) + at) - single(gap)
        squares = fused(centred, centred, squares)
        if slot >= 0:
            side = fused(centred, single(load(tables.cut_directions, slot * d + at)), side)
    return total(squares), total(side)


@inlined
def _add_long(
    rows: Any, b: int, moved: bool, factor: float, scratch: Scratch, sums: Any, place: int
) -> None:
    d = len(scratch.row)
    for at in range(0, d, LANES):
        value = load(rows, b * rows.shape[1] + at)
        value = value - load(scratch.gap, at) if moved else value
        add_rounded(sums, place * d + at, value, factor)


@inlined
def _add_short(rows: Any, b: int, factor: float, scratch: Scratch, place: int) -> None:
    width, factors = rows.shape[1], splat(rows, factor)
    for at in range(0, len(scratch.row), LANES):
        add_short(scratch.sums, place * width + at, load(rows, b * width + at) * factors)


@inlined
def _flush(anchor: int, tables: Tables, scratch: Scratch, totals: Totals) -> None:
    """Empty the int32 sums into the anchor's."""
    d, slot, shift = len(scratch.row), cut_slot(tables, anchor), scratch.shift[0]
    lock_cluster(totals, anchor)
    for at in range(0, d, LANES):
        move_short(totals.sums, anchor * d + at, scratch.sums, at, shift)
        if slot >= 0:
            move_short(totals.halves, slot * d + at, scratch.sums, len(scratch.gap) + at, shift)
    for kind in range(len(scratch.tallies)):
        for limb in range(2):
            totals.tallies[anchor, kind, limb] += scratch.tallies[kind, limb]
            scratch.tallies[kind, limb] = 0
    unlock_cluster(totals, anchor)
    scratch.n_pending[0] = 0
