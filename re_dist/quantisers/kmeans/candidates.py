"""Each centroid's candidates, and how many it needs, judged by the misses on a sample of rows."""

import numpy as np

from re_dist.common.threads import each, spans
from re_dist.quantisers.kmeans.neighbours import neighbours
from re_dist.quantisers.kmeans.parameters import Candidates, Parameters
from re_dist.quantisers.kmeans.plan import USUAL_PERIOD, KMeansPlan
from re_dist.vectors.search import MATRIX_CELLS, distances, nearest, squared_norms
from re_dist.vectors.simd.lanes import padded
from re_dist.vectors.simd.tile import GROUP

COMPLETE = 32
"""Up to this many centroids, all of them are candidates."""
WIDTHS = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
CONTRAST = 0.125
"""Where a full search gains less than this share of the error, centroids are all about as far from
a row, and expansion sends it to any of them. The allowed loss shrinks in proportion."""
FIRST_WIDTH, CAUTIOUS_WIDTH = 64, 256
"""A long period delays the first audit, so the cautious width comes first. That happens with
few rows a centroid, where a row pulls its centroid so close that an early miss is seldom undone."""
AUDIT_EVERY = 4
"""Of the renewals of the candidates, one in so many also checks their number."""
AUDIT_PUSH = 0.5
"""The sample is judged under this expansion. Without it, settled rows would pass any audit."""
FULL_SEARCH = np.empty((0, 0), np.int32)


def are_pruned(plan: KMeansPlan, k: int) -> bool:
    """Whether candidates are only some of the centroids, in order of distance."""
    return bool(plan.misses) and k > COMPLETE


def first(plan: KMeansPlan, centroids: np.ndarray) -> Candidates:
    k = len(centroids)
    if are_pruned(plan, k):
        near = closest(centroids, FIRST_WIDTH if plan.period <= USUAL_PERIOD else CAUTIOUS_WIDTH)
    elif plan.misses is None or k > COMPLETE:
        return Candidates(FULL_SEARCH)
    else:
        near = _pad((np.arange(k)[:, None] + np.arange(k)) % k)
    return Candidates(near, entry_points(centroids, near))


def renewed(plan: KMeansPlan, new: Parameters, rows: np.ndarray, labels: np.ndarray) -> Candidates:
    """Those of the next sweep. `labels` are what the last one gave the sample's `rows`."""
    t, centroids, near = new.t, new.centroids, new.candidates.neighbours
    if not are_pruned(plan, len(centroids)) or t >= plan.sweeps:
        return Candidates(near)
    # As a schedule ends, a full search has so little left to gain that no audit would pass.
    ending = plan.period < t and plan.steps - 2 * plan.period < t
    if t % (AUDIT_EVERY * plan.period) == plan.period and not ending:
        labels = labels if new.successors is None else new.successors[labels]
        points = rows + AUDIT_PUSH * (rows - centroids[labels])
        near = audited(centroids, points, labels, near.shape[1], plan.misses or 0)
    elif near.size and (t % plan.period == 0 or t == 1 or new.successors is not None):
        near = closest(centroids, near.shape[1])
    return Candidates(near)


def closest(centroids: np.ndarray, width: int) -> np.ndarray:
    return _pad(neighbours(centroids, min(len(centroids), width)))


def audited(
    centroids: np.ndarray, points: np.ndarray, labels: np.ndarray, width: int, misses: float
) -> np.ndarray:
    """The fewest candidates that lose at most the share `misses` of what a full search gains.

    The gain is that of `points` over staying at their `labels`. `width` is the last answer's, and
    `FULL_SEARCH` is the answer where no width is enough.
    """
    k, d = centroids.shape
    # On short rows more candidates are nearly free, and outliers are too rare for the sample.
    widths = [count for count in WIDTHS if count >= min(64, 2048 // d)]
    error = float(squared_norms(points - centroids[labels]).mean())
    for widest in dict.fromkeys(min(k, most, WIDTHS[-1]) for most in (2 * width or k, k)):
        near = neighbours(centroids, widest)
        excess = _excess(centroids, points, labels, near)
        allowed = misses * excess[0] * (min(1, excess[0] / (CONTRAST * error)) if error else 1)
        for count in (*(count for count in widths if count < widest), widest):
            if excess[count - 1] <= allowed or count == k:
                return _pad(near[:, :count])
    return FULL_SEARCH


def entry_points(centroids: np.ndarray, near: np.ndarray) -> np.ndarray:
    """(1, count): a few centroids, from 0 on, whose own candidates lead near any centroid."""
    k = len(centroids)
    entries = np.arange(0, k, max(16, int(k**0.5) // 2))
    gates = centroids[entries]
    found = entries[np.concatenate(each(lambda s: nearest(centroids[s], gates)[0], spans(k, 4096)))]
    reached = np.zeros(k, bool)
    for entry in entries:
        reached[near[entry][found[near[entry]] == entry]] = True
    # A sweep takes two hops, so it is enough that a close neighbour was reached.
    added = []
    for lost in np.flatnonzero(~reached[near[:, :GROUP]].any(axis=1)):
        if not reached[lost]:
            added.append(lost)
            reached[near[lost, :GROUP]] = True
    return _pad(np.union1d(entries, added).astype(np.int32)[None])


def _excess(
    centroids: np.ndarray, points: np.ndarray, labels: np.ndarray, near: np.ndarray
) -> np.ndarray:
    """For each number of candidates, the mean squared distance lost."""

    def lost(span: slice) -> np.ndarray:
        squares = distances(points[span], centroids)
        listed = np.take_along_axis(squares, near[labels[span]], axis=1)
        gaps = np.minimum.accumulate(listed, axis=1) - squares.min(axis=1, keepdims=True)
        return gaps.sum(axis=0, dtype=np.float64)

    size = max(64, MATRIX_CELLS // len(centroids))
    return np.sum(each(lost, spans(len(points), size)), axis=0) / len(points)


def _pad(near: np.ndarray) -> np.ndarray:
    spare = padded(near.shape[1], GROUP) - near.shape[1]
    if not spare:
        return np.ascontiguousarray(near, np.int32)
    return np.hstack([near, np.repeat(near[:, :1], spare, axis=1)], dtype=np.int32)
