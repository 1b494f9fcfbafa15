"""What a cloud says about itself: its strays, its spacing and its noise."""

import numpy as np
from scipy.spatial import KDTree

NEIGHBOURS = 8
# A stray's neighbours are this many times farther than the median point's.
STRAY = 2.5
PROBES = 64


def thin(points: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """At most `most` distinct points of (n, 3), drawn at random and in random order."""
    if len(points) > most:
        points = points[rng.choice(len(points), most, replace=False)]
    # Sorting rows is slow. Their places along a direction that follows no grid tell them apart.
    places = points[:, 0] + points[:, 1] * np.pi / 4 + points[:, 2] * np.e / 4
    return points[rng.permutation(np.unique(places, return_index=True)[1])]


def without_strays(points: np.ndarray) -> np.ndarray:
    """Drop the isolated points. In a target they offer a near match to any wrong pose."""
    if len(points) < 10 * NEIGHBOURS:
        return points
    reach = KDTree(points).query(points, [NEIGHBOURS + 1])[0][:, 0]
    return points[reach <= STRAY * np.median(reach)]


def spacing(points: np.ndarray) -> float:
    """The median distance to the nearest other point. `points` are distinct, in random order."""
    return float(np.median(_neighbours(points, 2)[0][:, 1]))


def thickness(points: np.ndarray) -> float:
    """The median scatter of a point's neighbours about their plane. Random order is assumed."""
    patches = points[_neighbours(points, min(NEIGHBOURS + 2, len(points)))[1]]
    patches -= patches.mean(axis=1, keepdims=True)
    least = np.linalg.eigvalsh(patches.transpose(0, 2, 1) @ patches)[:, 0]
    return float(np.sqrt(max(np.median(least), 0.0) / max(patches.shape[1] - 3, 1)))


def on_a_line(points: np.ndarray) -> bool:
    """Whether the points are under a hundredth as wide as they are long."""
    centred = points - points.mean(axis=0)
    _, across, along = np.linalg.eigvalsh(centred.T @ centred)
    return bool(across <= 0.01**2 * along)


def _neighbours(points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    return tree.query(points[:PROBES], count)
