"""The compiled parts of a k-means sweep: expand, assign among candidates, accumulate.

Each works on a batch of rows, named by `numbers`, that stays in the cache from first to last.
`coming` names the next batch, which is fetched from memory meanwhile.
What happens to a row depends on that row alone, so batches may be formed in any way.
"""

from typing import NamedTuple

import numpy as np

from re_dist.native import Array3, Matrix, Out, Real, Vector, inlined, kernel
from re_dist.vectors.expansion import DEPTH, expand_remembered, expand_stored, spread
from re_dist.vectors.normalisation import Stored, read_row
from re_dist.vectors.simd.lanes import (
    LANES,
    add_rounded,
    load,
    prefetch,
    splat,
    squared_distance,
    store,
    total,
    try_lock,
    unlock,
)
from re_dist.vectors.simd.tile import lowest_scores, transpose
from re_dist.vectors.sorting import counting_sort
from re_dist.vectors.sums import Units, tally

TALLIES = MASS, ERROR, UTILITY, HALF_MASS, WEIGHT, SIZE = range(6)
"""WEIGHT is a row's own, and MASS what it counts for in a mean. They differ when balancing."""
LEAST_SHARE = 1 / 32
"""Of its weight, that the farthest row keeps when balancing, so that far clusters are felt."""


class Tables(NamedTuple):
    """What a step holds fixed. Tables are (k, padded d), in the frame."""

    centroids: Matrix[Real]
    averages: Matrix[Real]  # running averages of the centroids
    slots: Vector[np.int32]  # (k,) each cluster's place among the watched ones, or −1; or empty
    directions: Matrix[Real]  # along which each watched cluster would split
    cuts: Vector[Real]  # where along its direction
    pushes: Vector[Real]  # (DEPTH,) α times the weight of each remembered label
    penalties: Vector[np.float32]  # (k,) float32, added to squared distances
    softness: float  # the error at which a row's weight has halved, or 0
    alpha: float
    p: float


class Held(NamedTuple):
    """A chunk's rows and what is kept for each. The last two are empty when unused."""

    stored: Stored
    labels: Out[Matrix[np.int32]]  # (n, DEPTH) int32, newest first
    residuals: Out[Matrix[Real]]  # (n, padded d)
    weights: Vector[np.float64]  # (n,) float64


class Batch(NamedTuple):
    """One thread's scratch space."""

    rows: Matrix[Real]  # (size, padded d): x
    expanded: Matrix[Real]  # ŷ
    labels: Vector[np.int32]  # (size + 16,) int32
    margins: Vector[np.float32]  # (size + 16,) float32: how much farther the second centroid is
    local: Matrix[np.float32]  # (16, padded d) float32: its anchor less ŷ
    tile: Matrix[np.float32]  # (padded d, 16) float32
    gaps: Matrix[np.float32]  # (most candidates, padded d) each less the anchor
    places: Vector[np.int32]  # (most candidates,) 0, 1, 2, …
    bias: Vector[np.float32]  # (most candidates,) float32
    biased: Vector[np.int64]  # (1,) the anchor that `gaps` and `bias` belong to


class Totals(NamedTuple):
    sums: Matrix[np.int64]  # (k, padded d) Σ ŷ
    halves: Matrix[np.int64]  # Σ (x − c) over the rows beyond the cut, for each watched cluster
    tallies: Array3[np.int64]  # (k, tallies, 2)
    changed: Vector[np.int64]  # (1,)
    locks: Vector[np.int32]  # (k,) int32 where threads share the first three, and else empty


@inlined
def fetch(held: Held, coming: np.ndarray, b: int, third: int) -> None:
    """Ask for a third of the next batch's row b. All at once, the requests would stall."""
    if b < len(coming):
        raw, i = held.stored.raw, coming[b]
        if third == 0:
            prefetch(held.labels, i * DEPTH)
        lines = raw.shape[1] // 64 + 1  # a row need not begin where a line does
        for line in range(third * lines // 3, (third + 1) * lines // 3):
            prefetch(raw, i * raw.shape[1] + 64 * line)


@inlined
def lock_cluster(totals: Totals, label: int) -> None:
    while len(totals.locks) and not try_lock(totals.locks, label):
        pass


@inlined
def unlock_cluster(totals: Totals, label: int) -> None:
    if len(totals.locks):
        unlock(totals.locks, label)


@inlined
def softened(model: Tables, weight: float, error: float) -> float:
    """What a row counts for in its centroid's mean."""
    if model.softness:
        return weight * max(model.softness / (model.softness + error), LEAST_SHARE)
    return weight


@inlined
def remember(held: Held, i: int, label: int, totals: Totals) -> None:
    totals.changed[0] += label != held.labels[i, 0]
    for age in range(DEPTH - 1, 0, -1):
        held.labels[i, age] = held.labels[i, age - 1]
    held.labels[i, 0] = label


@kernel
def expand(
    held: Held,
    numbers: Vector[np.int32],
    coming: Vector[np.int32],
    model: Tables,
    batch: Out[Batch],
) -> None:
    """Fill the batch with x and ŷ = x + α·r."""
    x, y, width, pushes = batch.rows, batch.expanded, batch.rows.shape[1], spread(model.pushes)
    for b in range(len(numbers)):
        i, row = numbers[b], b * width
        fetch(held, coming, b, 0)
        read_row(held.stored, i, x[b])
        old = held.labels[i]
        past = old[0] * width, old[1] * width, old[2] * width, old[3] * width
        if len(held.residuals):
            r, alpha, p = held.residuals, model.alpha, model.p
            for at in range(0, width, LANES):
                part, fit = load(x, row + at), load(model.centroids, past[0] + at)
                store(y, row + at, expand_stored(part, fit, r, i * width + at, alpha, p))
        elif model.alpha > 0:
            for at in range(0, width, LANES):
                part = load(x, row + at)
                store(y, row + at, expand_remembered(part, model.averages, past, at, pushes, True))
        else:
            for at in range(row, row + width, LANES):
                store(y, at, load(x, at))


@inlined
def _list_candidates(anchor: int, listed: np.ndarray, model: Tables, batch: Batch) -> None:
    """A list that repeats the anchor after its first place is padding from there on."""
    centroids, width = model.centroids, batch.gaps.shape[1]
    for j in range(len(listed)):
        for at in range(0, width, LANES):
            gap = load(centroids, listed[j] * width + at) - load(centroids, anchor * width + at)
            store(batch.gaps, j * width + at, gap)
        apart = squared_distance(centroids, anchor, centroids, listed[j])
        cost = apart + model.penalties[listed[j]]
        batch.bias[j] = np.inf if j and listed[j] == anchor else cost / 2
    batch.biased[0] = anchor


@inlined
def assign(
    held: Held, count: int, coming: np.ndarray, model: Tables, candidates: np.ndarray, batch: Batch
) -> None:
    """Replace each label in the batch, its anchor, by the best of that anchor's candidates.

    Scores are taken relative to the anchor, which keeps them accurate far from the origin.
    """
    y, width, first = batch.expanded, batch.expanded.shape[1], 0
    dims = 0, len(held.stored.centre)
    while first < count:
        anchor, size = batch.labels[first], 1
        while size < LANES and first + size < count and batch.labels[first + size] == anchor:
            size += 1
        listed = candidates[anchor]
        if batch.biased[0] != anchor:
            _list_candidates(anchor, listed, model, batch)
        for lane in range(size):
            fetch(held, coming, first + lane, 1)
            for at in range(0, width, LANES):
                origin = load(model.centroids, anchor * width + at)
                store(batch.local, lane * width + at, origin - load(y, (first + lane) * width + at))
        best, margins = batch.labels[-LANES:], batch.margins[-LANES:]
        transpose(batch.local, 0, batch.tile)
        lowest_scores(batch.tile, dims, batch.gaps, batch.places, batch.bias, best, margins)
        for lane in range(size):
            batch.labels[first + lane] = listed[best[lane]]
            batch.margins[first + lane] = 2 * margins[lane] if margins[lane] < np.inf else 0
        first += size


@kernel
def accumulate(
    held: Held,
    numbers: Vector[np.int32],
    coming: Vector[np.int32],
    model: Tables,
    batch: Out[Batch],
    units: Units,
    totals: Out[Totals],
) -> None:
    """Add the batch to its clusters' statistics, and remember its labels."""
    x, y, width = batch.rows, batch.expanded, batch.rows.shape[1]
    for b in range(len(numbers)):
        i, label = numbers[b], batch.labels[b]
        fetch(held, coming, b, 2)
        weight = held.weights[i] if len(held.weights) else 1.0
        error, tallies = squared_distance(x, b, model.centroids, label), totals.tallies[label]
        lock_cluster(totals, label)
        tally(tallies[ERROR], weight * error, units)
        tally(tallies[WEIGHT], weight, units)
        tally(tallies[SIZE], weight > 0, units)
        weight = softened(model, weight, error)
        factor = weight * units.vector
        for at in range(0, width, LANES):
            add_rounded(totals.sums, label * width + at, load(y, b * width + at), factor)
        tally(tallies[MASS], weight, units)
        if len(model.slots):
            tally(tallies[UTILITY], weight * batch.margins[b], units)
        if len(model.slots) and model.slots[label] >= 0:
            slot, side = model.slots[label], splat(x, 0.0)
            for at in range(0, width, LANES):
                away = load(x, b * width + at) - load(model.centroids, label * width + at)
                side = side + away * load(model.directions, slot * width + at)
            if total(side) > model.cuts[slot]:
                tally(tallies[HALF_MASS], weight, units)
                for at in range(0, width, LANES):
                    away = load(x, b * width + at) - load(model.centroids, label * width + at)
                    add_rounded(totals.halves, slot * width + at, away, factor)
        unlock_cluster(totals, label)
        remember(held, i, label, totals)


@kernel
def sweep_candidates(
    held: Held,
    numbers: Vector[np.int32],
    model: Tables,
    candidates: Matrix[np.int32],
    batch: Out[Batch],
    units: Units,
    totals: Out[Totals],
    anchors_only: bool,
) -> None:
    """One fused pass over rows that come sorted by label."""
    size, first = len(batch.rows), 0
    while first < len(numbers):
        some = numbers[first : first + size]
        for b in range(len(some)):
            batch.labels[b] = held.labels[some[b], 0]
        count = len(some)
        if count == size:  # leave the last anchor's unfilled tile to the next batch
            run = 1
            while run < count and batch.labels[count - 1 - run] == batch.labels[count - 1]:
                run += 1
            count -= run % LANES
        some, coming = some[:count], numbers[first + count : first + count + size]
        expand(held, some, coming, model, batch)
        assign(held, count, coming, model, candidates, batch)
        if anchors_only:
            for b in range(count):
                fetch(held, coming, b, 2)
                held.labels[some[b], 0] = batch.labels[b]
        else:
            accumulate(held, some, coming, model, batch, units, totals)
        first += count


@kernel
def sort_by_label(
    labels: Matrix[np.int32], ends: Out[Vector[np.int64]], order: Out[Vector[np.int32]]
) -> None:
    """Row numbers by their newest label."""
    counting_sort(labels[:, 0], order, ends)


@kernel
def relabel(labels: Out[Matrix[np.int32]], successors: Vector[np.int32]) -> None:
    for i in range(len(labels)):
        for age in range(DEPTH):
            labels[i, age] = successors[labels[i, age]]
