"""Moves across empty space: take the centroids that are missed least, and split other clusters.

Expansion only slides centroids. All that a move needs reduces over shards: what removing a
centroid would cost, and the two halves of each cluster, which every sweep refines by one round
of 2-means.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from re_dist.vectors.search import squared_norms
from re_dist.vectors.tables import by_slab, slabs


@dataclass(frozen=True)
class Halves:
    """Clusters cut in two. All but `sums` are (k,), and `gains` is 0 for one that is not cut.

    The means of its halves lie `near` and `far` times row `slots` of `sums` from its centroid.
    """

    sums: np.ndarray
    slots: np.ndarray
    near: np.ndarray
    far: np.ndarray
    gains: np.ndarray

    def offsets(self, clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From these centroids to the means of their near and far halves."""
        sums = self.sums[self.slots[clusters]]
        near, far = (side[clusters, None].astype(sums.dtype) for side in (self.near, self.far))
        return near * sums, far * sums

    def boundaries(self, clusters: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Unit directions, and the cuts along them, that lie midway between the halves."""
        cut = self.gains[clusters] > 0
        directions = np.empty((len(clusters), self.sums.shape[1]), self.sums.dtype)
        for slab in slabs(directions):
            some, known = directions[slab], cut[slab]
            some[known] = self.sums[self.slots[clusters[slab][known]]]
            some[~known] = rng.standard_normal((np.count_nonzero(~known), some.shape[1]))
        lengths = np.sqrt(_squares(directions))
        lengths[self.far[clusters] < 0] *= -1
        directions /= lengths[:, None]
        return directions, cut * lengths * (self.far + self.near)[clusters] / 2

    def without(self, clusters: np.ndarray) -> Self:
        gains = self.gains.copy()
        gains[clusters] = 0
        return replace(self, gains=gains)


def halve(
    mass: np.ndarray, beyond_mass: np.ndarray, beyond_sums: np.ndarray, slots: np.ndarray
) -> Halves:
    """From the mass and the summed residuals of the rows beyond each watched cluster's cut."""
    rest = mass - beyond_mass
    cut = (beyond_mass > 0) & (rest > 1e-9 * mass)
    beyond, behind = cut / np.where(cut, beyond_mass, 1), cut / np.where(cut, -rest, 1)
    gains = np.zeros(len(mass))
    gains[cut] = (beyond - behind)[cut] * _squares(beyond_sums)[slots[np.flatnonzero(cut)]]
    # The lighter half is the one to measure: the other is inferred, as if residuals summed to 0.
    lighter = beyond_mass <= rest
    near, far = np.where(lighter, behind, beyond), np.where(lighter, beyond, behind)
    return Halves(beyond_sums, slots, near, far, gains)


def _squares(vectors: np.ndarray) -> np.ndarray:
    """Squared lengths in float64, since those of tight clumps can vanish in float32."""
    return by_slab(lambda some: squared_norms(some.astype(np.float64)), vectors)


def removal_costs(
    centroids: np.ndarray, mass: np.ndarray, utility: np.ndarray, nearest: np.ndarray
) -> np.ndarray:
    """The cheaper of scattering a cluster's rows and of merging it with its nearest neighbour."""
    merging = merging_costs(centroids, mass, nearest)
    return np.where(mass[nearest] > 0, np.minimum(utility, merging), utility)


def merging_costs(centroids: np.ndarray, mass: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    both = mass + mass[nearest]
    apart = np.concatenate(
        [squared_norms(centroids[slab] - centroids[nearest[slab]]) for slab in slabs(centroids)]
    )
    return mass * mass[nearest] / np.where(both > 0, both, 1) * apart


def choose(
    costs: np.ndarray, gains: np.ndarray, close: np.ndarray, ratio: float, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a centroid to take and a cluster to split, while cost < ratio · gain.

    The `close` neighbours of a taken centroid stay, as its cost counted on them.
    """
    moved, halved, held = np.zeros((3, len(costs)), bool)
    wanted = iter(np.argsort(-gains, kind="stable").tolist())
    pairs: list[tuple[int, int]] = []
    for taken in np.argsort(costs, kind="stable").tolist():
        if halved[taken] or (costs[taken] > 0 and (held[taken] or moved[close[taken]].any())):
            continue
        split = next((j for j in wanted if j != taken and not moved[j]), None)
        if split is None or len(pairs) == most or not costs[taken] < ratio * gains[split]:
            break
        pairs.append((taken, split))
        moved[taken] = halved[split] = True
        if costs[taken] > 0:
            held[close[taken]] = True
    taken_ones, split_ones = np.array(pairs, np.intp).reshape(-1, 2).T
    return taken_ones, split_ones
