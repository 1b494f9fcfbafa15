"""The compiled sweep of k-means, and its three stages in floating point.

`sweep` is the loop. It takes a batch of rows through these stages while the batch is in the cache:

    expand       r ← p·(x − c) + (1 − p)·r, and ŷ ← x + α·r
    assign       label ← the candidate centroid that is nearest to ŷ
    accumulate   sums[label] += ŷ, which the driver divides to get the new centroids

What happens to a row depends on that row alone, so batches may be formed in any way. Here d is
padded to whole vectors, and an argument is only read unless it is marked `Out`.
"""

from typing import Any, NamedTuple

import numpy as np

from re_dist.native import Array3, Matrix, Out, Real, Vector, inlined, kernel
from re_dist.vectors.expansion import DEPTH, expand_remembered, expand_stored, spread
from re_dist.vectors.normalisation import Stored, read_row
from re_dist.vectors.simd.lanes import (
    LANES,
    add_rounded,
    aligned,
    load,
    padded,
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
"""The share of its weight that the farthest row keeps when balancing, so far clusters are felt."""


class Data(NamedTuple):
    """A chunk of n rows, and what is kept for each. The last two are empty when unused."""

    X: Stored  # (n, d)
    labels: Out[Matrix[np.int32]]  # (n, DEPTH) newest first
    residuals: Out[Matrix[Real]]  # (n, d) r, where it is stored and not rebuilt from the labels
    sample_weight: Vector[np.float64]  # (n,)


class Tables(NamedTuple):
    """What a step holds fixed. Of the k clusters, w are watched for a split."""

    centroids: Matrix[Real]  # (k, d)
    averages: Matrix[Real]  # (k, d) running averages of the centroids
    label_weights: Vector[Real]  # (DEPTH,) α times the weight in r of each remembered label
    alpha: float
    p: float
    cut_slots: Vector[np.int32]  # (k,) each cluster's place among the watched, or −1; or empty
    cut_directions: Matrix[Real]  # (w, d) along which each would split
    cut_offsets: Vector[Real]  # (w,) where along its direction
    penalties: Vector[np.float32]  # (k,) added to squared distances
    robust_scale: float  # the error at which a row's weight has halved, or 0


class Totals(NamedTuple):
    """One thread's sums, in fixed point."""

    sums: Matrix[np.int64]  # (k, d) Σ ŷ
    halves: Matrix[np.int64]  # (w, d) Σ (x − c) over the rows beyond the cut
    tallies: Array3[np.int64]  # (k, TALLIES, 2)
    n_changed: Vector[np.int64]  # (1,)
    locks: Vector[np.int32]  # (k,) where threads share the first three, and else empty
    units: Units


class Queue(NamedTuple):
    """Rows sorted by their anchor, which is their last centroid. A thread takes a part of them."""

    order: Vector[np.int32]  # (n,)
    ends: Vector[np.int64]  # (k + 1,) where each anchor's rows end in `order`
    candidates: Matrix[np.int32]  # (k, n_candidates) for each anchor, padded with that anchor
    labels_only: bool  # whether rows only move to a nearer anchor, and add to no sum


class Batch(NamedTuple):
    """Rows that go through the stages together. Only a search of candidates has the last three."""

    indices: Vector[np.int32]
    next_indices: Vector[np.int32]  # of the rows that are fetched from memory meanwhile
    anchor: int
    candidates: Vector[np.int32]  # (n_candidates,)
    is_last: bool  # among the batches of this anchor


class Scratch(NamedTuple):
    """One thread's, for a batch of b rows."""

    X: Matrix[Real]  # (b, d)
    expanded: Matrix[Real]  # (b, d) ŷ
    labels: Vector[np.int32]  # (b,)
    margins: Vector[np.float32]  # (b,) how much farther the second centroid is
    offsets: Matrix[np.float32]  # (16, d) anchor − ŷ
    tile: Matrix[np.float32]  # (d, 16) the same, transposed
    gaps: Matrix[np.float32]  # (n_candidates, d) candidate − anchor
    places: Vector[np.int32]  # (n_candidates,) 0, 1, 2, …
    bias: Vector[np.float32]  # (n_candidates,) half of ‖gap‖² and the penalty


def new_scratch(d: int, n_candidates: int, dtype: np.dtype, size: int = LANES) -> Scratch:
    X, expanded = aligned((2, size, padded(d)), dtype)
    return Scratch(
        X,
        expanded,
        np.zeros(size, np.int32),
        np.zeros(size, np.float32),
        aligned((LANES, padded(d)), np.float32),
        aligned((padded(d), LANES), np.float32),
        aligned((n_candidates, padded(d)), np.float32),
        np.arange(n_candidates, dtype=np.int32),
        np.zeros(n_candidates, np.float32),
    )


@inlined
def sweep(
    data: Data,
    queue: Queue,
    span: tuple[int, int],
    tables: Tables,
    scratch: Any,
    totals: Totals,
    stages: Any,
) -> None:
    """Take a `span` of the queue through the stages: this file's, or those in int8."""
    load_candidates, expand, assign, accumulate = stages
    start, stop = span
    while start < stop:
        anchor: Any = np.int64(data.labels[queue.order[start], 0])
        candidates, end = queue.candidates[anchor], min(queue.ends[anchor], stop)
        load_candidates(anchor, candidates, tables, scratch, totals.units)
        for first in range(start, end, LANES):
            last = min(first + LANES, end)
            ahead = queue.order[first + LANES : min(last + LANES, stop)]
            for i in ahead:  # all at once, so that the walks to their pages overlap
                prefetch(data.X.raw, i * data.X.raw.shape[1])
                prefetch(data.labels, i * DEPTH)
            batch = Batch(queue.order[first:last], ahead, anchor, candidates, last == end)
            expand(data, batch, tables, scratch)
            assign(data, batch, tables, scratch)
            if not queue.labels_only:
                accumulate(data, batch, tables, scratch, totals)
                continue
            for b in range(last - first):
                fetch_ahead(data, batch, b, 2)
                data.labels[batch.indices[b], 0] = scratch.labels[b]
        start = end


@kernel
def expand(data: Data, batch: Batch, tables: Tables, scratch: Out[Scratch]) -> None:
    """Fill the scratch with x and ŷ = x + α·r."""
    X, expanded, d = scratch.X, scratch.expanded, scratch.X.shape[1]
    weights = spread(tables.label_weights)
    for b in range(len(batch.indices)):
        i, row = batch.indices[b], b * d
        fetch_ahead(data, batch, b, 0)
        read_row(data.X, i, X[b])
        old = data.labels[i]
        past = old[0] * d, old[1] * d, old[2] * d, old[3] * d
        if len(data.residuals):
            r, alpha, p = data.residuals, tables.alpha, tables.p
            for at in range(0, d, LANES):
                x, centroid = load(X, row + at), load(tables.centroids, past[0] + at)
                store(expanded, row + at, expand_stored(x, centroid, r, i * d + at, alpha, p))
        elif tables.alpha > 0:
            for at in range(0, d, LANES):
                x = load(X, row + at)
                store(expanded, row + at, expand_remembered(x, tables.averages, past, at, weights))
        else:
            for at in range(row, row + d, LANES):
                store(expanded, at, load(X, at))


@inlined
def _load_candidates(anchor: int, candidates: Any, tables: Tables, scratch: Any, _: Units) -> None:
    centroids, d = tables.centroids, scratch.gaps.shape[1]
    for j in range(len(candidates)):
        label = candidates[j]
        for at in range(0, d, LANES):
            gap = load(centroids, label * d + at) - load(centroids, anchor * d + at)
            store(scratch.gaps, j * d + at, gap)
        cost = squared_distance(centroids, anchor, centroids, label) + tables.penalties[label]
        scratch.bias[j] = np.inf if j and label == anchor else cost / 2


@inlined
def _assign(data: Data, batch: Batch, tables: Tables, scratch: Scratch) -> None:
    """Label each ŷ. Scores are relative to the anchor, so they are accurate far from the origin."""
    labels, margins, d = scratch.labels, scratch.margins, scratch.X.shape[1]
    for b in range(len(batch.indices)):
        fetch_ahead(data, batch, b, 1)
        for at in range(0, d, LANES):
            anchor = load(tables.centroids, batch.anchor * d + at)
            store(scratch.offsets, b * d + at, anchor - load(scratch.expanded, b * d + at))
    transpose(scratch.offsets, 0, scratch.tile)
    dims = 0, len(data.X.centre)
    lowest_scores(scratch.tile, dims, scratch.gaps, scratch.places, scratch.bias, labels, margins)
    for b in range(len(batch.indices)):
        labels[b] = batch.candidates[labels[b]]
        margins[b] = 2 * margins[b] if margins[b] < np.inf else 0


@kernel
def accumulate(
    data: Data, batch: Batch, tables: Tables, scratch: Scratch, totals: Out[Totals]
) -> None:
    """Add each ŷ to the sums of its new cluster, and remember its label."""
    X, centroids, d = scratch.X, tables.centroids, scratch.X.shape[1]
    for b in range(len(batch.indices)):
        i, label = batch.indices[b], scratch.labels[b]
        fetch_ahead(data, batch, b, 2)
        weight = data.sample_weight[i] if len(data.sample_weight) else 1.0
        error, slot = squared_distance(X, b, centroids, label), cut_slot(tables, label)
        mass, beyond, side = robust_weight(tables, weight, error), 0.0, splat(X, 0.0)
        if slot >= 0:
            for at in range(0, d, LANES):
                away = load(X, b * d + at) - load(centroids, label * d + at)
                side = side + away * load(tables.cut_directions, slot * d + at)
            beyond = mass if total(side) > tables.cut_offsets[slot] else 0.0
        utility = mass * scratch.margins[b] if len(tables.cut_slots) else 0.0
        factor = mass * totals.units.vector
        lock_cluster(totals, label)
        for at in range(0, d, LANES):
            add_rounded(totals.sums, label * d + at, load(scratch.expanded, b * d + at), factor)
        for at in range(0, d if beyond else 0, LANES):
            away = load(X, b * d + at) - load(centroids, label * d + at)
            add_rounded(totals.halves, slot * d + at, away, factor)
        tally_row(totals, label, weight, mass, error, utility, beyond)
        unlock_cluster(totals, label)
        remember(data, i, label, totals)


@kernel
def sweep_in_floats(
    data: Data,
    queue: Queue,
    start: int,
    stop: int,
    tables: Tables,
    scratch: Out[Scratch],
    totals: Out[Totals],
) -> None:
    stages = _load_candidates, expand, _assign, accumulate
    sweep(data, queue, (start, stop), tables, scratch, totals, stages)


@inlined
def fetch_ahead(data: Data, batch: Batch, b: int, third: int) -> None:
    """Ask for a third of the next batch's row b. All at once, the requests would stall."""
    if b < len(batch.next_indices):
        raw, i = data.X.raw, batch.next_indices[b]
        lines = raw.shape[1] // 64 + 1  # a row need not begin where a line does
        for line in range(third * lines // 3, (third + 1) * lines // 3):
            prefetch(raw, i * raw.shape[1] + 64 * line)


@inlined
def cut_slot(tables: Tables, label: int) -> int:
    return tables.cut_slots[label] if len(tables.cut_slots) else -1


@inlined
def robust_weight(tables: Tables, weight: float, error: float) -> float:
    """A row's mass, which is what it counts for in its centroid's mean."""
    if tables.robust_scale:
        return weight * max(tables.robust_scale / (tables.robust_scale + error), LEAST_SHARE)
    return weight


@inlined
def tally_row(
    totals: Totals, label: int, weight: float, mass: float, error: Any, utility: Any, beyond: Any
) -> None:
    """`beyond` is the row's mass if it lies beyond its cluster's cut, and else 0."""
    tallies, units = totals.tallies[label], totals.units
    tally(tallies[ERROR], weight * error, units)
    tally(tallies[WEIGHT], weight, units)
    tally(tallies[SIZE], weight > 0, units)
    tally(tallies[MASS], mass, units)
    if utility:
        tally(tallies[UTILITY], utility, units)
    if beyond:
        tally(tallies[HALF_MASS], beyond, units)


@inlined
def lock_cluster(totals: Totals, label: int) -> None:
    while len(totals.locks) and not try_lock(totals.locks, label):
        pass


@inlined
def unlock_cluster(totals: Totals, label: int) -> None:
    if len(totals.locks):
        unlock(totals.locks, label)


@inlined
def remember(data: Data, i: int, label: int, totals: Totals) -> None:
    totals.n_changed[0] += label != data.labels[i, 0]
    for age in range(DEPTH - 1, 0, -1):
        data.labels[i, age] = data.labels[i, age - 1]
    data.labels[i, 0] = label


@kernel
def sort_by_label(
    labels: Matrix[np.int32], order: Out[Vector[np.int32]], ends: Out[Vector[np.int64]]
) -> None:
    counting_sort(labels[:, 0], order, ends)


@kernel
def relabel(labels: Out[Matrix[np.int32]], successors: Vector[np.int32]) -> None:
    for i in range(len(labels)):
        for age in range(DEPTH):
            labels[i, age] = successors[labels[i, age]]
