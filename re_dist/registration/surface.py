"""A cloud as a surface: its voxels without outliers, their planes, its spacing and its noise."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from re_dist.registration.nearest import Tree, build_tree
from re_dist.registration.planes import NEIGHBOURS, NORMAL, ROUGHNESS, SPACING, TRUST, fit_planes
from re_dist.registration.pose import Pose
from re_dist.registration.voxels import FINEST, Voxels, voxelise

# An outlier lies on no plane, and has this many times less around it than the median point.
SPARSER, OUTLIER_TRUST = 6.0, 0.3
SURFACE_TRUST = 0.22  # mean trust of a surface, at least; a solid cloud has 0.16
FLAT, THIN = 0.02, 1e-4  # of its width, below which a cloud is flat, and was made in 2-D
OUTLINE_CUBE = 4  # spacings; larger sees a noisier line as a line, and a narrower strip too
# Below this mean trust the voxels are smoothed. Higher steadies more clouds, and rounds edges.
ROUGH = 0.55
TAPER = 0.2  # the weight of a patch's farthest point in that; higher smooths more
DENSEST = 0.9  # the share of patches that set the spacing; higher heeds the sparse, far parts more
PARALLEL, SQUARE = 0.98, 0.2  # cosines between normals; looser suits rough walls, and blurs axes


@dataclass(frozen=True)
class Patches:
    """Points to move, (n, 3), and the plane at each, (n, COLUMNS)."""

    points: np.ndarray
    planes: np.ndarray

    def __getitem__(self, rows: slice | np.ndarray) -> "Patches":
        return Patches(self.points[rows], self.planes[rows])

    def moved(self, pose: Pose) -> "Patches":
        planes = self.planes.copy()
        planes[:, NORMAL] = planes[:, NORMAL] @ pose.rotation.T
        return Patches(pose.apply(self.points), planes)


@dataclass(frozen=True)
class Surface:
    """A cloud to match against. `planes`, (v, COLUMNS), belong to the points of `tree`.

    `sample` has the same points in a random order that favours those which fix the pose, so that
    its first rows stand for the cloud. `kept` marks the voxels that were not outliers. `spacing`
    and `noise` are the usual values of the planes' spacing and roughness.
    """

    tree: Tree
    planes: np.ndarray
    sample: Patches
    kept: np.ndarray
    spacing: float
    noise: float

    @classmethod
    def of(cls, voxels: Voxels, rng: np.random.Generator, clean: bool) -> Self:
        """`clean` drops the outliers, which offer a near match to any wrong pose."""
        tree = build_tree(voxels.centres)
        planes, patches = fit_planes(tree)
        points, counts = tree.points, voxels.counts[tree.rows]
        if voxels.side > FINEST and planes[:, TRUST].mean() < ROUGH:
            points = _smoothed(points, planes[:, NORMAL], patches, counts)
        sound, kept = np.ones((2, len(planes)), bool)
        if clean and len(planes) > 10 * NEIGHBOURS:
            sound = ~_outliers(planes, patches, counts)
            kept[tree.rows] = sound
        tree = build_tree(points[sound])
        planes = planes[sound].take(tree.rows, axis=0)
        squares = np.sort(planes[:, SPACING] ** 2)[: math.ceil(DENSEST * len(planes))]
        # Edges and thin walls are not noise, so the flattest quarter of the patches decides. Under
        # Gaussian noise that quartile is two thirds of the variance.
        noise = math.sqrt(1.5) * np.sort(planes[:, ROUGHNESS])[len(planes) // 4]
        whole = Patches(tree.points, planes)
        sample = whole[_telling_first(whole, rng)]
        return cls(tree, planes, sample, kept, math.sqrt(squares.mean()), noise)

    @property
    def patches(self) -> Patches:
        return Patches(self.tree.points, self.planes)

    @cached_property
    def has_relief(self) -> bool:
        """Whether its normals can hold a pose, as those of a solid cloud or a 2-D scan cannot."""
        thickness, width, _ = extents(self.tree.points)
        return bool(self.trust > SURFACE_TRUST and thickness > THIN * width and not self.is_outline)

    @property
    def trust(self) -> float:
        return float(self.planes[:, TRUST].mean())

    @cached_property
    def is_outline(self) -> bool:
        """Whether it is curves in a plane, as a 2-D laser scan is.

        Cubes a third the size then number three times as many, where on a surface it is nine.
        """
        thickness, width, _ = extents(self.tree.points)
        if thickness > FLAT * width:
            return False
        sides = (OUTLINE_CUBE * self.spacing * factor for factor in (1, 3))
        fine, coarse = (len(voxelise(self.tree.points, s, np.zeros(3)).counts) for s in sides)
        return fine < math.sqrt(3 * 9) * coarse

    @property
    def area(self) -> float:
        return math.pi * self.spacing**2 * len(self.planes)

    def axes(self) -> np.ndarray:
        """(3, 3), orthonormal columns: the ways that most of it faces, as a room's walls do."""
        normals = self.planes[:: len(self.planes) // 300 + 1, NORMAL]
        cosines = np.abs(normals @ normals.T)
        votes = (cosines > PARALLEL).sum(axis=1)
        first = votes.argmax()
        second = (votes * (cosines[first] < SQUARE)).argmax()
        return np.linalg.qr(normals[[first, second]].T, mode="complete")[0]


def extents(points: np.ndarray) -> np.ndarray:
    """The scatter of `points`, (n, 3), along their three principal axes, the least first."""
    centred = points - points.mean(axis=0)
    return np.sqrt(np.abs(np.linalg.eigvalsh(centred.T @ centred / len(points))))


def levers(points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """(n, 6): how far each point moves along its normal, for a small rotation and a small shift."""
    (x, y, z), (a, b, c) = points.T, normals.T
    return np.array([y * c - z * b, z * a - x * c, x * b - y * a, a, b, c]).T


def _smoothed(
    points: np.ndarray, normals: np.ndarray, patches: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Each point on its patch's plane. A grid cuts a noisy surface into layers, and ICP would
    match the two grids' layers to one another."""
    weights = counts[patches] * np.linspace(1, TAPER, patches.shape[1])
    middles = np.einsum("ij,ijk->ik", weights / weights.sum(axis=1, keepdims=True), points[patches])
    return points + normals * np.einsum("ij,ij->i", middles - points, normals)[:, None]


def _outliers(planes: np.ndarray, patches: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Far from a scanner the points are sparse too, but they still lie on planes."""
    density = counts[patches].sum(axis=1) / planes[:, SPACING] ** 2
    order = density.argsort()
    usual = density[order[np.searchsorted(counts[order].cumsum(), counts.sum() / 2)]]
    return (SPARSER * density < usual) & (planes[:, TRUST] < OUTLIER_TRUST)


def _telling_first(patches: Patches, rng: np.random.Generator) -> np.ndarray:
    """A random order, weighted by leverage: a few door frames alone fix a place in a corridor."""
    trust = patches.planes[:, TRUST]
    rows = levers(patches.points, patches.planes[:, NORMAL]) * trust[:, None]
    leverage = np.einsum("ij,ij->i", rows @ np.linalg.pinv(rows.T @ rows, 1e-4, True), rows)
    return np.argsort(rng.exponential(size=len(rows)) / (leverage + 2 / len(rows)))
