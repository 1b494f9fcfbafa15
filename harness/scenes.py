"""Made-up rooms, corridors, stairs and yards, in metres, and pairs of scans of them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from harness.scans import Pair

Block = tuple[float, float, float, float, float, float, float]
"""The x and y of its middle, the z of its base, its three sides, and its turn about z."""

# How far a start is from the truth: the ranges of its turn in degrees and of its shift in metres.
STARTS = {"near": ((0, 5), (0, 0.3)), "far": ((15, 45), (0.5, 2))}


@dataclass(frozen=True)
class Place:
    """Blocks inside a box from the origin to `size`. Outdoors, only its floor is a surface.

    A scanner stands on the middle line, on ground that rises by `slope` along x.
    """

    size: tuple[float, float, float]
    blocks: list[Block]
    outdoors: bool = False
    slope: float = 0.0


def room(rng: np.random.Generator) -> Place:
    """Cupboards along the walls, and tables and crates at any angle."""
    length, width, height = rng.uniform([7, 4.5, 2.5], [12, 7, 3.2])
    blocks = []
    for _ in range(rng.integers(5, 9)):
        a, b, c = rng.uniform([0.6, 0.3, 0.7], [1.8, 0.7, 2.1])
        blocks.append((rng.uniform(0, length), rng.choice([b / 2, width - b / 2]), 0, a, b, c, 0))
    for _ in range(rng.integers(5, 9)):
        x, y = rng.uniform([0.5, 1], [length - 0.5, width - 1])
        blocks.append((x, y, 0, *rng.uniform(0.4, [1.6, 0.9, 1.0]), rng.uniform(0, np.pi)))
    return Place((length, width, height), blocks)


def corridor(rng: np.random.Generator) -> Place:
    """Piers and beams at even steps, and a few lockers."""
    length, width, height, bay = rng.uniform([18, 2, 2.5, 2.5], [30, 3.2, 3.2, 4.5])
    blocks = []
    for x in np.arange(bay / 2, length, bay):
        blocks += [(x, y, 0, 0.4, 0.4, height, 0) for y in (0, width)]
        blocks.append((x, width / 2, height - 0.25, 0.4, width, 0.25, 0))
    for _ in range(rng.integers(4, 9)):
        a, b, c = rng.uniform([0.4, 0.3, 0.5], [1.5, 0.6, 1.9])
        blocks.append((rng.uniform(0, length), rng.choice([b / 2, width - b / 2]), 0, a, b, c, 0))
    return Place((length, width, height), blocks)


def stairs(rng: np.random.Generator) -> Place:
    """One flight of equal steps beside a wall, with a few boxes left on it."""
    count, (tread, rise, width) = (
        rng.integers(14, 22),
        rng.uniform([0.26, 0.15, 1.2], [0.34, 0.19, 2]),
    )
    length, height = count * tread, count * rise + 2
    blocks = [
        ((i + 0.5) * tread, width / 2, (i - 1) * rise, tread, width, 2 * rise, 0)
        for i in range(count)
    ]
    blocks += [((i + 0.5) * tread, -0.05, i * rise, tread, 0.12, 1.6, 0) for i in range(count)]
    for i in rng.choice(count, rng.integers(2, 6), replace=False):
        y, sides = rng.uniform(0.2, width - 0.2), rng.uniform(0.2, [0.26, 0.5, 0.6])
        blocks.append(((i + 0.5) * tread, y, (i + 1) * rise, *sides, 0))
    return Place((length, width, height), blocks, outdoors=True, slope=rise / tread)


def yard(rng: np.random.Generator) -> Place:
    """Open ground between houses, with cars and poles."""
    length, width = rng.uniform([35, 20], [60, 30])
    blocks = []
    for _ in range(rng.integers(6, 10)):
        x, y = rng.uniform(0, length), rng.choice([0, width]) + rng.uniform(-1, 1)
        blocks.append((x, y, 0, *rng.uniform([5, 4, 3], [12, 8, 8]), rng.normal(0, 0.15)))
    for sides, count in (((4.2, 1.8, 1.4), rng.integers(4, 9)), ((0.3, 0.3, 5), 8)):
        for _ in range(count):
            x, y = rng.uniform([0, 4], [length, width - 4])
            blocks.append((x, y, 0, *sides, rng.uniform(0, np.pi)))
    return Place((length, width, 8), blocks, outdoors=True)


PLACES = {"room": room, "corridor": corridor, "stairs": stairs, "yard": yard}


def scene_pair(kind: str, seed: int, overlap: float, start: str) -> Pair:
    """Two scans, cut across the place so that about `overlap` of the source is in both.

    An even seed gives two sweeps of a laser scanner, with their shadows and a density that falls
    with range. An odd one samples every surface evenly, as a map fused from many sweeps does.
    """
    rng = np.random.default_rng([list(PLACES).index(kind), seed, round(100 * overlap)])
    place = PLACES[kind](rng)
    length, noise = place.size[0], rng.uniform(0.002, 0.005) * place.size[0] ** 0.5 / 2
    if seed % 2:
        source, target = (_sample(place, rng, 30_000, noise) for _ in range(2))
    else:
        apart = 0.25 * (1 - overlap) * length
        stands = (length / 2 - apart, length / 2 + apart)
        source, target = (_sweep(place, rng, x, noise) for x in stands)
    source, target = _cut(source, target, overlap, length)

    rng = np.random.default_rng([rng.integers(2**32), list(STARTS).index(start)])
    degrees, metres = (rng.uniform(*limits) for limits in STARTS[start])
    # Scanners are held roughly level, so most of the error is about the vertical and across it.
    axis, way = rng.normal(size=(2, 3)) * [[0.15, 0.15, 0], [1, 1, 0.2]]
    axis[2] = rng.choice([-1, 1])
    turn = Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True).as_matrix()
    centre, truth = source.mean(axis=0), np.eye(4)
    truth[:3, :3], truth[:3, 3] = turn, centre - turn @ centre + metres * way / np.linalg.norm(way)
    return Pair((source - truth[:3, 3]) @ turn, target, truth)


def _cut(
    source: np.ndarray, target: np.ndarray, overlap: float, length: float
) -> tuple[np.ndarray, np.ndarray]:
    """Drop opposite ends. The overlap is a share of the area, which a grid's cells stand for."""
    cell = length / 80
    cells = source[np.unique((source // cell) @ [1, 1e3, 1e6], return_index=True)[1]]
    seen = KDTree(target).query(cells, distance_upper_bound=cell)[0] < cell
    for half in np.linspace(0.02, 0.5, 49) * length:
        low, high = length / 2 - half, length / 2 + half
        if np.mean((seen & (cells[:, 0] > low))[cells[:, 0] < high]) >= overlap:
            break
    return source[source[:, 0] < high], target[target[:, 0] > low]


def _frames(place: Place) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The middle, the half sides and the axes of each block, and last of the ground or shell."""
    length, width, height = place.size
    shell = (length / 2, width / 2, 0, length, width, height, 0)
    if place.outdoors:
        shell = (length / 2, width / 2, -1, length, width, 1, 0)
    return [
        (
            np.array([x, y, z + c / 2]),
            np.array([a, b, c]) / 2,
            Rotation.from_euler("z", turn).as_matrix(),
        )
        for x, y, z, a, b, c, turn in (*place.blocks, shell)
    ]


def _sweep(place: Place, rng: np.random.Generator, x: float, noise: float) -> np.ndarray:
    """48 rings of 600 rays, with noise along each ray."""
    eye = np.array([x, place.size[1] / 2 + rng.uniform(-0.3, 0.3), 1.6 + place.slope * x])
    low, high = (-80, 20) if place.slope else (-25, 15) if place.outdoors else (-45, 45)
    up, around = np.meshgrid(
        np.radians(np.linspace(low, high, 48)), np.linspace(0, 2 * np.pi, 600, endpoint=False)
    )
    rays = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    rays = Rotation.from_rotvec(rng.normal(0, 0.02, 3)).as_matrix() @ rays.reshape(3, -1)
    ranges = np.full(rays.shape[1], np.inf)
    for middle, half, axes in _frames(place):
        local, ways = (eye - middle) @ axes, axes.T @ rays
        first, second = ((side * half - local)[:, None] / ways for side in (-1, 1))
        enters, leaves = np.minimum(first, second).max(0), np.maximum(first, second).min(0)
        hit = np.where(enters > 0, enters, leaves)
        ranges = np.where((enters < leaves) & (hit > 0), np.minimum(ranges, hit), ranges)
    back = np.isfinite(ranges)
    return eye + (rays[:, back] * rng.normal(ranges[back], noise)).T


def _sample(place: Place, rng: np.random.Generator, count: int, noise: float) -> np.ndarray:
    """Points on every face that is open to the air."""
    middles, halves, axes = (np.array(part) for part in zip(*_frames(place), strict=True))
    areas, drawn = (halves.prod(axis=1, keepdims=True) / halves).ravel(), 3 * count
    block, axis = np.divmod(rng.choice(len(areas), drawn, p=areas / areas.sum()), 3)
    local = rng.uniform(-1, 1, (drawn, 3)) * halves[block]
    indoors = (block == len(middles) - 1) & (not place.outdoors)
    side = halves[block, axis] + np.where(indoors, -1e-4, 1e-4)
    local[np.arange(drawn), axis] = rng.choice([-1, 1], drawn) * side
    points = middles[block] + np.einsum("nij,nj->ni", axes[block], local)
    above = points[:, 2] > place.slope * points[:, 0]
    points = points[above & ((points > 0) & (points < place.size)).all(axis=1)]
    for middle, half, turn in zip(middles[:-1], halves[:-1], axes[:-1], strict=True):
        points = points[(np.abs(turn.T @ (points - middle).T) > half[:, None]).any(axis=0)]
    return rng.normal(points[:count], noise)
