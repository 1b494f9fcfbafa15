"""What a cloud says about itself: its strays, its spacing, its noise and its normals."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from re_dist.registration.nearest import Tree, build_tree, match

NEIGHBOURS = 12  # in a patch; more steady the normals under noise, and round off edges
# A stray's neighbours are this many times farther than the median point's.
STRAY = 2.5
PROBES = 400  # patches that measure a cloud; more are steadier, and slower
DENSEST = 0.9  # the share of patches that set the spacing; higher heeds the sparse, far parts more
PARALLEL, SQUARE = 0.98, 0.2  # cosines between normals; looser suits rough walls, and blurs axes


@dataclass(frozen=True)
class Grain:
    """How a cloud samples its surface.

    `spacing` is the root mean square way from a place on the surface to the nearest point, and
    `thickness` the scatter of the points across it.
    """

    spacing: float
    thickness: float
    area: float

    @classmethod
    def of(cls, points: np.ndarray) -> Self:
        """points: (n, 3), distinct and in random order."""
        reach, scatter = _patches(points, points[:PROBES])
        # Far from a scanner the points are sparse. A median would ignore that, and a mean see
        # nothing else.
        square = np.sort(reach**2)[: math.ceil(DENSEST * len(reach))].mean() / NEIGHBOURS
        # Edges and thin walls are not noise, so the flattest quarter of the patches decides. Under
        # Gaussian noise that quartile is two thirds of the variance.
        variance = 1.5 * np.quantile(np.linalg.eigvalsh(scatter)[:, 0], 0.25)
        return cls(math.sqrt(square), math.sqrt(max(variance, 0)), math.pi * square * len(points))


@dataclass(frozen=True)
class Surface:
    """A cloud to match against.

    Each of `tree.points` has a plane through its neighbours: `normals`, (m′, 3), and their scatter
    about it, `roughness`, (m′,).
    """

    tree: Tree
    normals: np.ndarray
    roughness: np.ndarray

    @classmethod
    def through(cls, points: np.ndarray) -> Self:
        """points: (m, 3), distinct."""
        tree = build_tree(points)
        spreads, axes = np.linalg.eigh(_patches(points, tree.points)[1])
        return cls(tree, np.ascontiguousarray(axes[:, :, 0]), np.sqrt(np.abs(spreads[:, 0])))

    def axes(self) -> np.ndarray:
        """(3, 3), orthonormal columns: the ways that most of it faces, as a room's walls do."""
        normals = self.normals[:: len(self.normals) // 1_000 + 1]
        cosines = np.abs(normals @ normals.T)
        votes = (cosines > PARALLEL).sum(axis=1)
        first = votes.argmax()
        second = (votes * (cosines[first] < SQUARE)).argmax()
        return np.linalg.qr(normals[[first, second]].T, mode="complete")[0]

    def filled(self, points: np.ndarray) -> Self:
        """The same surface with all its `points`, (m, 3). Each borrows the nearest plane."""
        tree = build_tree(points)
        found = np.zeros(len(tree.points), np.int64)
        match(self.tree, tree.points, found)
        return type(self)(tree, self.normals[found], self.roughness[found])


def thin(points: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """At most `most` distinct points of (n, 3), drawn at random and in random order."""
    if len(points) > most:
        # Repeats go first, as a depth camera may put most of its pixels at the origin.
        points = points[rng.permutation(len(points))[: 10 * most]]
    # Sorting rows is slow. Their places along a direction that follows no grid tell them apart.
    places = points[:, 0] + points[:, 1] * np.pi / 4 + points[:, 2] * np.e / 4
    return points[rng.permutation(np.unique(places, return_index=True)[1])[:most]]


def without_strays(points: np.ndarray) -> np.ndarray:
    """Drop the isolated points. In a target they offer a near match to any wrong pose."""
    if len(points) < 10 * NEIGHBOURS:
        return points
    reach = KDTree(points).query(points, [NEIGHBOURS // 2])[0][:, 0]
    return points[reach <= STRAY * np.median(reach)]


def on_a_line(points: np.ndarray) -> bool:
    """Whether the points are under a hundredth as wide as they are long."""
    centred = points - points.mean(axis=0)
    _, across, along = np.linalg.eigvalsh(centred.T @ centred)
    return bool(across <= 0.01**2 * along)


def _patches(points: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The radius, (p,), and the covariance, (p, 3, 3), of the neighbours of each place."""
    count = min(NEIGHBOURS + 1, len(points))
    reach, rows = KDTree(points, balanced_tree=False).query(places, range(1, count + 1))
    patches = points[rows]
    patches -= patches.mean(axis=1, keepdims=True)
    return reach[:, -1], patches.transpose(0, 2, 1) @ patches / max(count - 3, 1)
