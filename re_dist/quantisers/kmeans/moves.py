"""Moves across empty space: take the centroids that are missed least, and split other clusters.

Expansion only slides centroids. All that a move needs reduces over shards: what removing a
centroid would cost, and the two halves of each cluster, which every sweep refines by one round
of 2-means.
"""

from dataclasses import dataclass

import numpy as np

from re_dist.vectors.search import squared_norms


@dataclass(frozen=True)
class Halves:
    """Each cluster cut in two. `near` and `far`: (k, d), from its centroid to their means."""

    near: np.ndarray
    far: np.ndarray
    gains: np.ndarray

    def boundaries(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Unit directions, and the cuts along them, that lie midway between the halves."""
        directions = self.far - self.near
        uncut = self.gains <= 0
        directions[uncut] = rng.standard_normal((np.count_nonzero(uncut), directions.shape[1]))
        directions /= np.sqrt(squared_norms(directions))[:, None]
        return directions, np.einsum("ij,ij->i", directions, self.far + self.near) / 2

    def without(self, clusters: np.ndarray) -> "Halves":
        gains = self.gains.copy()
        gains[clusters] = 0
        kept = (gains > 0)[:, None]
        return Halves(self.near * kept, self.far * kept, gains)


def halve(mass: np.ndarray, beyond_mass: np.ndarray, beyond_sum: np.ndarray) -> Halves:
    """From the mass and the summed residuals of the rows beyond each cluster's cut."""
    rest = mass - beyond_mass
    cut = (beyond_mass > 0) & (rest > 1e-9 * mass)
    beyond = beyond_sum * (cut / np.where(cut, beyond_mass, 1))[:, None]
    behind = beyond_sum * (cut / np.where(cut, -rest, 1))[:, None]
    gains = beyond_mass * squared_norms(beyond) + rest * squared_norms(behind)
    # The lighter half is the one to measure: the other is inferred, as if residuals summed to 0.
    lighter = (beyond_mass <= rest)[:, None]
    return Halves(np.where(lighter, behind, beyond), np.where(lighter, beyond, behind), gains)


def removal_costs(
    centroids: np.ndarray, mass: np.ndarray, utility: np.ndarray, nearest: np.ndarray
) -> np.ndarray:
    """The cheaper of scattering a cluster's rows and of merging it with its nearest neighbour."""
    both = mass + mass[nearest]
    merging = (
        mass
        * mass[nearest]
        / np.where(both > 0, both, 1)
        * squared_norms(centroids - centroids[nearest])
    )
    return np.where(mass[nearest] > 0, np.minimum(utility, merging), utility)


def choose(
    costs: np.ndarray, gains: np.ndarray, close: np.ndarray, boldness: float, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a centroid to take and a cluster to split, while cost < boldness · gain.

    The `close` neighbours of a taken centroid stay, as its cost counted on them.
    """
    moved, halved, held = np.zeros((3, len(costs)), bool)
    wanted = iter(np.argsort(-gains, kind="stable").tolist())
    pairs: list[tuple[int, int]] = []
    for taken in np.argsort(costs, kind="stable").tolist():
        if halved[taken] or (costs[taken] > 0 and (held[taken] or moved[close[taken]].any())):
            continue
        split = next((j for j in wanted if j != taken and not moved[j]), None)
        if split is None or len(pairs) == most or not costs[taken] < boldness * gains[split]:
            break
        pairs.append((taken, split))
        moved[taken] = halved[split] = True
        if costs[taken] > 0:
            held[close[taken]] = True
    taken_ones, split_ones = np.array(pairs, np.intp).reshape(-1, 2).T
    return taken_ones, split_ones
