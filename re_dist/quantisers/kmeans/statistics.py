"""What a k-means sweep adds up: on a worker, on its way, and on the driver."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from re_dist.common.threads import spans
from re_dist.quantisers.kmeans.kernels import MASS, TALLIES, Totals
from re_dist.quantisers.kmeans.parameters import Parameters
from re_dist.vectors.simd.lanes import aligned, padded
from re_dist.vectors.sums import SparseSums, Units
from re_dist.vectors.tables import Draining

PIECE_VALUES = 1 << 21
"""Sums in a piece. More take fewer calls between workers, and more memory to add up."""
SHARED_VALUES, SHARED_CLUSTERS = 1 << 19, 1024
"""Past both, threads share one table of sums. Below, a table each is small, or locks would jam."""


class Measured(NamedTuple):
    """What a sweep saw of each cluster, in floats. An empty one's mean is its old centroid."""

    means: np.ndarray
    mass: np.ndarray
    errors: np.ndarray
    utility: np.ndarray  # what its rows would lose at their second centroids
    half_mass: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray
    half_sums: np.ndarray | None  # for the watched clusters
    changed: int
    sample_labels: np.ndarray


@dataclass(frozen=True)
class Statistics:
    """`Totals` for those of a range of clusters that rows fell in.

    The first piece also counts the rows that changed label, and has the labels of the sample.
    """

    sums: SparseSums
    halves: SparseSums
    tallies: SparseSums
    changed: int
    sample_labels: np.ndarray
    units: Units
    dtype: np.dtype
    relative: bool  # whether the sums are of ŷ less its centroid

    def __add__(self, other: Self) -> Self:
        names = "sums", "halves", "tallies", "changed", "sample_labels"
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in names})

    def finished(self) -> Self:
        """In floats, with means for sums."""
        tallies, unit = self.units.tallied(self.tallies.values), self.units.vector
        mass = np.where(tallies[:, MASS] > 0, tallies[:, MASS], 1)
        means, halves = self.sums.values / (mass * unit)[:, None], self.halves.values / unit
        return replace(
            self,
            sums=replace(self.sums, values=means.astype(self.dtype, copy=False)),
            halves=replace(self.halves, values=halves.astype(self.dtype, copy=False)),
            tallies=replace(self.tallies, values=tallies),
        )


def piece_ranges(centroids: np.ndarray) -> list[slice]:
    return spans(len(centroids), max(1, PIECE_VALUES // centroids.shape[1]))


class Accumulator:
    """One worker's `Totals` in one sweep, which last from chunk to chunk."""

    def __init__(self, now: Parameters, units: Units, threads: int, sample_size: int) -> None:
        (k, d), self._now = now.centroids.shape, now
        halves = 0 if now.cuts.watched is None else len(now.cuts.watched)
        self._sums, self._halves = Draining(k, padded(d)), Draining(halves, padded(d))
        self.sample_labels = np.zeros(sample_size, np.int32)
        shared = threads > 1 and k * d > SHARED_VALUES and k > SHARED_CLUSTERS
        first = Totals(
            self._sums.values,
            self._halves.values,
            np.zeros((k, len(TALLIES), 2), np.int64),
            aligned((1,), np.int64),
            np.zeros(k * shared, np.int32),
            units,
        )
        self.by_thread = [first]
        for _ in range(threads - 1):
            own = (part if shared else aligned(part.shape, np.int64) for part in first[:3])
            self.by_thread.append(Totals._make([*own, aligned((1,), np.int64), *first[4:]]))

    def pieces(self, ranges: Sequence[slice], relative: bool) -> Iterator[Statistics]:
        first, *others = self.by_thread
        for other in others if not len(first.locks) else ():
            for mine, theirs in zip(first[:3], other[:3], strict=True):
                mine += theirs
        changed, labels = sum(int(own.n_changed[0]) for own in self.by_thread), self.sample_labels
        (k, d), dtype = self._now.centroids.shape, self._now.centroids.dtype
        slots = self._now.cuts.slots(k)
        for span in ranges:
            found = span.start + np.flatnonzero(first.tallies[span].any(axis=(1, 2)))
            watched = slots[found][slots[found] >= 0] if len(slots) else found[:0]
            yield Statistics(
                SparseSums(found, self._sums.take(found, d)),
                SparseSums(watched, self._halves.take(watched, d)),
                SparseSums(found, first.tallies[found]),
                changed,
                labels,
                first.units,
                dtype,
                relative,
            )
            changed, labels = 0, labels[:0]


def measured(pieces: Sequence[Statistics], now: Parameters) -> Measured:
    """The finished pieces of a sweep from `now`, joined."""
    means, tallies = now.centroids.copy(), np.zeros((len(now.centroids), len(TALLIES)))
    half_sums = None if now.cuts.directions is None else np.zeros_like(now.cuts.directions)
    for piece in pieces:
        found, held = piece.tallies.numbers, piece.tallies.values[:, MASS] > 0
        tallies[found] = piece.tallies.values
        if piece.relative:
            means[found] += piece.sums.values
        else:
            means[found[held]] = piece.sums.values[held]
        if half_sums is not None:
            half_sums[piece.halves.numbers] = piece.halves.values
    first = pieces[0]
    return Measured._make([means, *tallies.T, half_sums, first.changed, first.sample_labels])
