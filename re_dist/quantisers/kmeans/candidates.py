"""Candidate lists: how long they must be, judged by their misses on the probe rows."""

import numpy as np

from re_dist.common.threads import each, spans
from re_dist.quantisers.kmeans.neighbours import neighbours
from re_dist.quantisers.kmeans.parameters import Parameters
from re_dist.quantisers.kmeans.plan import USUAL_PERIOD, KMeansPlan
from re_dist.vectors.search import MATRIX_CELLS, distances, nearest, squared_norms
from re_dist.vectors.simd.lanes import padded
from re_dist.vectors.simd.tile import GROUP

COMPLETE = 32
"""Up to this many centroids, every list holds them all."""
WIDTHS = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
CONTRAST = 0.125
"""Where a full search gains less than this share of the error, centroids are all about as far from
a row, and expansion sends it to any of them. The allowed loss shrinks in proportion."""
FIRST_WIDTH, CAUTIOUS_WIDTH = 64, 256
"""A long period delays the first audit, so lists start at the cautious width. That happens with
few rows a centroid, where a row pulls its centroid so close that an early miss is seldom undone."""
AUDIT_EVERY = 4
"""Of the renewals of the lists, one in so many also checks their length."""
AUDIT_PUSH = 0.5
"""Probe rows are judged under this expansion. Unpushed, settled rows would pass any list."""
FULL_SEARCH = np.empty((0, 0), np.int32)


def audits(plan: KMeansPlan, k: int) -> bool:
    """Whether lists hold only some centroids, in order of distance."""
    return bool(plan.misses) and k > COMPLETE


def first(plan: KMeansPlan, centroids: np.ndarray) -> np.ndarray:
    k = len(centroids)
    if audits(plan, k):
        return lists_of(centroids, FIRST_WIDTH if plan.period <= USUAL_PERIOD else CAUTIOUS_WIDTH)
    if plan.misses is None or k > COMPLETE:
        return FULL_SEARCH
    return _pad((np.arange(k)[:, None] + np.arange(k)) % k)


def renewed(
    plan: KMeansPlan, new: Parameters, sample: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """The lists for the next sweep. `labels` are those that the last one gave the `probe` rows."""
    t, centroids, width = new.t, new.centroids, new.lists.shape[1]
    if not audits(plan, len(centroids)) or t >= plan.sweeps:
        return new.lists
    # As a schedule ends, a full search has so little left to gain that no list would pass.
    ending = plan.period < t and plan.steps - 2 * plan.period < t
    if t % (AUDIT_EVERY * plan.period) == plan.period and not ending:
        labels = labels if new.successors is None else new.successors[labels]
        points = sample + AUDIT_PUSH * (sample - centroids[labels])
        return audited_lists(centroids, points, labels, width, plan.misses or 0)
    if width and (t % plan.period == 0 or t == 1 or new.successors is not None):
        return lists_of(centroids, width)
    return new.lists


def lists_of(centroids: np.ndarray, width: int) -> np.ndarray:
    return _pad(neighbours(centroids, min(len(centroids), width)))


def audited_lists(
    centroids: np.ndarray, points: np.ndarray, labels: np.ndarray, width: int, misses: float
) -> np.ndarray:
    """The shortest lists that lose at most the share `misses` of what a full search gains.

    The gain is that of `points` over staying at their `labels`. `width` is the last answer, and
    `FULL_SEARCH` is the answer where no list is long enough.
    """
    k, d = centroids.shape
    # Short rows make long lists nearly free, and their outliers are too rare for the probe.
    widths = [count for count in WIDTHS if count >= min(64, 2048 // d)]
    error = float(squared_norms(points - centroids[labels]).mean())
    for reach in dict.fromkeys(min(k, most, WIDTHS[-1]) for most in (2 * width or k, k)):
        lists = neighbours(centroids, reach)
        excess = _excess(centroids, points, labels, lists)
        allowed = misses * excess[0] * (min(1, excess[0] / (CONTRAST * error)) if error else 1)
        for count in (*(count for count in widths if count < reach), reach):
            if excess[count - 1] <= allowed or count == k:
                return _pad(lists[:, :count])
    return FULL_SEARCH


def entry_points(centroids: np.ndarray, lists: np.ndarray) -> np.ndarray:
    """One list of a few centroids, from 0 on, whose own lists lead near any centroid."""
    k = len(centroids)
    entries = np.arange(0, k, max(16, int(k**0.5) // 2))
    gates = centroids[entries]
    found = entries[np.concatenate(each(lambda s: nearest(centroids[s], gates)[0], spans(k, 4096)))]
    reached = np.zeros(k, bool)
    for entry in entries:
        reached[lists[entry][found[lists[entry]] == entry]] = True
    # A sweep takes two hops, so it is enough that a close neighbour was reached.
    added = []
    for lost in np.flatnonzero(~reached[lists[:, :GROUP]].any(axis=1)):
        if not reached[lost]:
            added.append(lost)
            reached[lists[lost, :GROUP]] = True
    return _pad(np.union1d(entries, added).astype(np.int32)[None])


def _excess(
    centroids: np.ndarray, points: np.ndarray, labels: np.ndarray, lists: np.ndarray
) -> np.ndarray:
    """For each length of list, the mean squared distance lost."""

    def lost(span: slice) -> np.ndarray:
        squares = distances(points[span], centroids)
        listed = np.take_along_axis(squares, lists[labels[span]], axis=1)
        gaps = np.minimum.accumulate(listed, axis=1) - squares.min(axis=1, keepdims=True)
        return gaps.sum(axis=0, dtype=np.float64)

    size = max(64, MATRIX_CELLS // len(centroids))
    return np.sum(each(lost, spans(len(points), size)), axis=0) / len(points)


def _pad(lists: np.ndarray) -> np.ndarray:
    spare = padded(lists.shape[1], GROUP) - lists.shape[1]
    if not spare:
        return np.ascontiguousarray(lists, np.int32)
    return np.hstack([lists, np.repeat(lists[:, :1], spare, axis=1)], dtype=np.int32)
