"""The compiled sweep for long rows and many centroids, which takes all from a row's anchor.

A row's anchor is its last centroid. Differences from it are small wherever the points lie, so they
can be compared in bytes, and those of the rows that stay can be summed in 32 bits. The sums are of
ŷ less the row's centroid. What happens to a row depends on that row alone.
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
    Held,
    Tables,
    Totals,
    fetch,
    lock_cluster,
    remember,
    softened,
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
"""The 32-bit sums count in this power of two below the distance to the next centroid."""
LEAST_SHORT_WEIGHT = 2.0**-6
"""Lighter rows would lose too many digits there."""
LEAST_SHORT_MASS = 2.0**12
"""In the units of a tally's first limb, for the same reason."""
NOTES = _ERROR, _SIDE, _LONGEST, _LARGEST, _WINNER, _MARGIN = range(6)
OWN = _GAP, _DRIFT, _DIRECTION = range(3)


class Scratch(NamedTuple):
    """One thread's. Matrices of float32 are as wide as whole blocks, and zero past d."""

    row: Vector[Real]
    zeros: Vector[Real]
    near: Matrix[np.float32]  # (16, ·) x − anchor
    pushed: Matrix[np.float32]  # (16, ·) ŷ − anchor
    notes: Matrix[np.float32]  # (NOTES, 16) on those rows
    own: Matrix[np.float32]  # (OWN, ·) a candidate less the anchor, and two vectors of the anchor's
    tile: Tile
    packed: Packed
    bias: Vector[np.float32]
    sums: Matrix[np.int32]  # (2, ·) as `Totals.sums` and `Totals.halves`, for rows that stay
    tallies: Matrix[np.int64]


def new_scratch(d: int, candidates: int, dtype: np.dtype) -> Scratch:
    width = padded(d, BLOCK)
    near, pushed = aligned((2, LANES, width), np.float32)
    return Scratch(
        aligned((padded(d),), dtype),
        aligned((padded(d),), dtype),
        near,
        pushed,
        aligned((len(NOTES), LANES), np.float32),
        aligned((len(OWN), width), np.float32),
        new_tile(d),
        new_packed(candidates, d),
        np.zeros(candidates, np.float32),
        aligned((2, width), np.int32),
        np.zeros((len(TALLIES), 2), np.int64),
    )


@inlined
def _slot(model: Tables, label: int) -> int:
    return model.slots[label] if len(model.slots) else -1


@inlined
def _take_anchor(anchor: int, listed: Any, model: Tables, s: Scratch) -> Any:
    """Pack its candidates, and give the squared distance to the next one.

    A list that repeats the anchor after its first place is padding from there on.
    """
    centroids, width, wide = model.centroids, len(s.row), s.own.shape[1]
    closest, slot = np.float32(np.inf), _slot(model, anchor)
    for first in range(0, len(listed), GROUP):  # in two loops, so that no step waits for the last
        for lane in range(GROUP):
            label, later = listed[first + lane], listed[min(first + lane + 2, len(listed) - 1)]
            for at in range(0, width, LANES):
                prefetch(centroids, later * width + at)
                gap = load(centroids, label * width + at) - load(centroids, anchor * width + at)
                store(s.near, lane * wide + at, gap)
            apart, s.notes[_LONGEST, lane], s.notes[_LARGEST, lane] = measured(s.near, lane)
            closest = closest if label == anchor else min(closest, apart)
            padding = first + lane > 0 and label == anchor
            s.bias[first + lane] = np.inf if padding else (apart + model.penalties[label]) / 2
        for lane in range(GROUP):
            longest, largest = s.notes[_LONGEST, lane], s.notes[_LARGEST, lane]
            pack_centroid(s.near, lane, longest, largest, s.packed, first + lane)
    for at in range(0, width, LANES):
        drift = load(centroids, anchor * width + at) - load(model.averages, anchor * width + at)
        store(s.own, _DRIFT * wide + at, drift)
        if slot >= 0:
            store(s.own, _DIRECTION * wide + at, load(model.directions, slot * width + at))
    return closest


@inlined
def _subtract_anchor(
    row: Any,
    centre: Any,
    scale: float,
    gain: float,
    stayed: float,
    anchor: int,
    model: Tables,
    s: Scratch,
    lane: int,
) -> None:
    width, wide, squares, side = len(s.row), s.near.shape[1], splat(s.near, 0.0), splat(s.near, 0.0)
    gains, drifts, scales = splat(s.near, gain), splat(s.near, stayed), splat(centre, scale)
    for at in range(0, width, LANES):
        x = (load(row, at) - load(centre, at)) * scales
        near = single(x - load(model.centroids, anchor * width + at))
        store(s.near, lane * wide + at, near)
        pushed = fused(gains, near, drifts * load(s.own, _DRIFT * wide + at))
        store(s.pushed, lane * wide + at, pushed)
        squares = fused(near, near, squares)
        side = fused(near, load(s.own, _DIRECTION * wide + at), side)
    s.notes[_ERROR, lane], s.notes[_SIDE, lane] = total(squares), total(side)


@inlined
def _expand(
    held: Held, i: int, anchor: int, gain: float, model: Tables, s: Scratch, lane: int
) -> None:
    """ŷ = x + α·r, where r is a weighted sum of x less the average of each remembered label."""
    width, wide, labels, pushes = len(s.row), s.near.shape[1], held.labels[i], model.pushes
    stored, stayed = held.stored, pushes[0]
    for age in range(1, DEPTH):
        stayed += pushes[age] * (labels[age] == anchor)
    if is_ready(stored, s.row):
        row = stored.raw[i].view(s.row.dtype)
        _subtract_anchor(row, stored.centre, stored.scale[0], gain, stayed, anchor, model, s, lane)
    else:
        read_row(stored, i, s.row)
        _subtract_anchor(s.row, s.zeros, 1.0, gain, stayed, anchor, model, s, lane)
    push = 0.0
    for age in range(1, DEPTH):
        label, push = labels[age], push + pushes[age]
        if age + 1 < DEPTH and labels[age + 1] == label:
            continue
        if label != anchor and push > 0:
            for at in range(0, width, LANES):
                origin = load(model.centroids, anchor * width + at)
                drift = single(origin - load(model.averages, label * width + at))
                pushed = fused(splat(s.near, push), drift, load(s.pushed, lane * wide + at))
                store(s.pushed, lane * wide + at, pushed)
        push = 0.0
    _, s.notes[_LONGEST, lane], s.notes[_LARGEST, lane] = measured(s.pushed, lane)


@inlined
def _search(held: Held, coming: Any, s: Scratch) -> None:
    """Each lane's best place in the list, and half its margin over the next."""
    tile, groups = s.tile, len(s.bias) // GROUP
    close_tile(tile)
    lowest = second = splat(s.bias, np.inf)
    winner, row_units, fetched = splat(s.bias, 0.0), load(tile.units, 0), 0
    for group in range(groups):
        while fetched * groups < (group + 1) * len(coming):
            fetch(held, coming, fetched, 1)
            fetched += 1
        multiply(tile, s.packed, group * GROUP)
        for place in range(GROUP):
            j = group * GROUP + place
            dot = load(tile.dots, place * LANES) * row_units
            score = splat(s.bias, s.bias[j]) - dot * splat(s.bias, s.packed.units[j])
            winner = where_less(score, lowest, splat(s.bias, j), winner)
            second, lowest = minimum(second, maximum(score, lowest)), minimum(score, lowest)
    store(s.notes, _WINNER * LANES, winner)
    store(s.notes, _MARGIN * LANES, second - lowest)


@inlined
def _from_other(
    label: int, anchor: int, model: Tables, s: Scratch, lane: int, totals: Totals
) -> Any:
    """A row's error and side with another centroid, whose gap from the anchor is left in `own`."""
    width, wide, slot = len(s.row), s.near.shape[1], _slot(model, label)
    squares = side = splat(s.near, 0.0)
    for at in range(0, width, LANES):
        gap = load(model.centroids, label * width + at) - load(model.centroids, anchor * width + at)
        store(s.own, _GAP * wide + at, gap)
        prefetch(totals.sums, label * width + at)
        prefetch(totals.sums, label * width + at + LANES // 2)
        near = load(s.near, lane * wide + at) - single(gap)
        squares = fused(near, near, squares)
        if slot >= 0:
            side = fused(near, single(load(model.directions, slot * width + at)), side)
    return total(squares), total(side)


@inlined
def _add_long(
    rows: Any, lane: int, moved: bool, factor: float, s: Scratch, sums: Any, place: int
) -> None:
    width, wide = len(s.row), rows.shape[1]
    for at in range(0, width, LANES):
        value = load(rows, lane * wide + at)
        value = value - load(s.own, _GAP * wide + at) if moved else value
        add_rounded(sums, place * width + at, value, factor)


@inlined
def _add_short(rows: Any, lane: int, factor: float, s: Scratch, place: int) -> None:
    wide, factors = rows.shape[1], splat(rows, factor)
    for at in range(0, len(s.row), LANES):
        add_short(s.sums, place * wide + at, load(rows, lane * wide + at) * factors)


@inlined
def _accumulate(
    own: float,
    anchor: int,
    label: int,
    short_unit: float,
    model: Tables,
    s: Scratch,
    lane: int,
    units: Units,
    totals: Totals,
) -> int:
    """Add a row of weight `own` to the cluster that it was given. Gives the one that it joined."""
    error, side = s.notes[_ERROR, lane], s.notes[_SIDE, lane]
    if label != anchor:
        other, other_side = _from_other(label, anchor, model, s, lane, totals)
        # Without expansion a row moves only if it truly gains, so that plain steps settle.
        if model.alpha or other + model.penalties[label] < error + model.penalties[anchor]:
            error, side = other, other_side
        else:
            label = anchor
    weight, slot = softened(model, own, error), _slot(model, label)
    beyond = weight if slot >= 0 and side > model.cuts[slot] else 0.0
    largest = max(s.notes[_LARGEST, lane], error) * short_unit**2
    short = (
        label == anchor
        and weight * units.coarse >= LEAST_SHORT_MASS
        and weight >= LEAST_SHORT_WEIGHT
        and largest < 0.99 * SHORT_LIMIT**2
    )

    utility = 2 * weight * s.notes[_MARGIN, lane] if s.notes[_MARGIN, lane] < np.inf else 0.0
    if short:
        _add_short(s.pushed, lane, weight * short_unit, s, 0)
        if beyond:
            _add_short(s.near, lane, beyond * short_unit, s, 1)
        tally(s.tallies[ERROR], own * error, units)
        tally(s.tallies[UTILITY], utility, units)
        # These weights are large enough for the first limb alone.
        s.tallies[WEIGHT, 0] += np.int64(own * units.coarse)
        s.tallies[SIZE, 0] += np.int64(units.coarse)
        s.tallies[MASS, 0] += np.int64(weight * units.coarse)
        s.tallies[HALF_MASS, 0] += np.int64(beyond * units.coarse)
        return label
    tallies = totals.tallies[label]
    lock_cluster(totals, label)
    _add_long(s.pushed, lane, label != anchor, weight * units.vector, s, totals.sums, label)
    if beyond:
        _add_long(s.near, lane, label != anchor, beyond * units.vector, s, totals.halves, slot)
        tally(tallies[HALF_MASS], beyond, units)
    tally(tallies[ERROR], own * error, units)
    tally(tallies[UTILITY], utility, units)
    tally(tallies[WEIGHT], own, units)
    tally(tallies[SIZE], own > 0, units)
    tally(tallies[MASS], weight, units)
    unlock_cluster(totals, label)
    return label


@inlined
def _flush(anchor: int, shift: int, model: Tables, s: Scratch, totals: Totals) -> None:
    """Empty the 32-bit sums into the anchor's."""
    width, wide, slot = len(s.row), s.sums.shape[1], _slot(model, anchor)
    lock_cluster(totals, anchor)
    for at in range(0, width, LANES):
        move_short(totals.sums, anchor * width + at, s.sums, at, shift)
        if slot >= 0:
            move_short(totals.halves, slot * width + at, s.sums, wide + at, shift)
    for kind in range(len(s.tallies)):
        for limb in range(2):
            totals.tallies[anchor, kind, limb] += s.tallies[kind, limb]
            s.tallies[kind, limb] = 0
    unlock_cluster(totals, anchor)


@kernel
def sweep_locally(
    held: Held,
    order: Vector[np.int32],
    ends: Vector[np.int64],
    start: int,
    stop: int,
    anchor: int,
    model: Tables,
    candidates: Matrix[np.int32],
    s: Out[Scratch],
    units: Units,
    totals: Out[Totals],
    anchors_only: bool,
) -> None:
    """One fused pass over `order[start:stop]`, which begins in or after the rows of `anchor`.

    The rows of each label end at its place in `ends`.
    """
    gain = 1.0
    for push in model.pushes:
        gain += push
    while start < stop:
        while ends[anchor] <= start:
            anchor += 1
        listed, end, waiting, shift = candidates[anchor], min(ends[anchor], stop), 0, 0
        apart = np.sqrt(_take_anchor(anchor, listed, model, s)) * units.vector
        while shift < 32 and apart > 2.0 ** (SHORT_BITS + shift):
            shift += 1
        short_unit = units.vector / (1 << shift)
        while start < end:
            size = min(LANES, end - start)
            coming = order[start + LANES : min(start + LANES + size, stop)]
            for i in coming:  # at once, so that the walks to their pages overlap
                prefetch(held.stored.raw, i * held.stored.raw.shape[1])
                prefetch(held.labels, i * DEPTH)
            for lane in range(size):
                fetch(held, coming, lane, 0)
                _expand(held, order[start + lane], anchor, gain, model, s, lane)
            for lane in range(size):
                pack_row(
                    s.pushed, lane, s.notes[_LONGEST, lane], s.notes[_LARGEST, lane], s.tile, lane
                )
            _search(held, coming, s)
            for lane in range(size):
                i, label = order[start + lane], listed[int(s.notes[_WINNER, lane])]
                fetch(held, coming, lane, 2)
                if anchors_only:
                    held.labels[i, 0] = label
                    continue
                own = held.weights[i] if len(held.weights) else 1.0
                label = _accumulate(own, anchor, label, short_unit, model, s, lane, units, totals)
                remember(held, i, label, totals)
            start, waiting = start + size, waiting + size
            if not anchors_only and (start == end or waiting + LANES > SHORT_ROWS):
                _flush(anchor, shift, model, s, totals)
                waiting = 0
