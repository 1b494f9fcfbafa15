"""Made-up scans with known poses, and the paper's bunny trials."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

Surface = Callable[[int], np.ndarray]
"""Draws that many fresh points from one shape."""


def blob(rng: np.random.Generator) -> Surface:
    """A smooth closed shape with a dozen bumps and dents."""
    peaks, heights = _directions(rng, 12), rng.uniform(-0.3, 0.7, 12)

    def draw(n: int) -> np.ndarray:
        rays = _directions(rng, n)
        radii = np.exp(np.exp(8 * (rays @ peaks.T - 1)) @ heights)
        return rays * radii[:, None] * [1.0, 0.8, 0.6]

    return draw


def terrain(rng: np.random.Generator) -> Surface:
    """A square of low hills."""
    waves, phases = rng.normal(0, 3.5, (2, 12)), rng.uniform(0, 2 * np.pi, 12)

    def draw(n: int) -> np.ndarray:
        places = rng.uniform(-1, 1, (n, 2))
        return np.c_[places, 0.04 * np.sin(places @ waves + phases).sum(axis=1)]

    return draw


def bracket(rng: np.random.Generator) -> Surface:
    """A machined part: five blocks of different sizes."""
    return _boxes(rng, rng.uniform(-0.45, 0.45, (5, 3)), rng.uniform(0.08, 0.55, (5, 3)))


def room(rng: np.random.Generator) -> Surface:
    """Walls, floor and ceiling, with six pieces of furniture."""
    halves = rng.uniform(0.08, 0.25, (6, 3))
    centres = np.c_[rng.uniform(-0.8, 0.8, 6), rng.uniform(-0.5, 0.5, 6), halves[:, 2] - 0.35]
    return _boxes(rng, np.r_[[[0, 0, 0]], centres], np.r_[[[1.0, 0.7, 0.35]], halves])


SHAPES = {"blob": blob, "terrain": terrain, "bracket": bracket, "room": room}


@dataclass(frozen=True)
class Pair:
    """`source`, (n, 3), belongs at `truth`, (4, 4), on `target`, (m, 3)."""

    source: np.ndarray
    target: np.ndarray
    truth: np.ndarray

    def miss(self, transform: np.ndarray) -> tuple[float, float]:
        """How far a transform is from the truth: in degrees, and in radii of the source."""
        turn = Rotation.from_matrix(transform[:3, :3] @ self.truth[:3, :3].T).magnitude()
        centre = self.source.mean(axis=0)
        shift = np.linalg.norm((transform - self.truth) @ [*centre, 1])
        radius = np.linalg.norm(self.source - centre, axis=1).mean()
        return float(np.degrees(turn)), float(shift / radius)


def scan_pair(
    shape: str,
    seed: int,
    degrees: float,
    *,
    source_part: float = 1.0,
    target_part: float = 1.0,
    outliers: float = 0.0,
    noise: float = 0.002,
    points: int = 5_000,
) -> Pair:
    """Two scans that share no point. Each sees its part of the shape, from opposite ends."""
    rng = np.random.default_rng(seed)
    draw, way = SHAPES[shape](rng), _directions(rng, 1)[0]
    clouds = []
    for part, side in ((source_part, 1), (target_part, -1)):
        cloud = draw(round(points / part))
        cloud = cloud[np.argsort(side * cloud @ way)[:points]]
        cloud += rng.normal(0, noise, cloud.shape)
        junk = rng.uniform(cloud.min(0) - 0.3, cloud.max(0) + 0.3, (int(outliers * points), 3))
        cloud[rng.choice(points, len(junk), replace=False)] = junk
        clouds.append(rng.permutation(cloud))
    return _moved(*clouds, _turn(rng, degrees), 0.1 * _directions(rng, 1)[0])


def paper_trials(model: np.ndarray, cut: str, degrees: int, count: int = 50) -> list[Pair]:
    """500 points of `model` in [−1, 1]³, and their lowest 313 along `cut`, turned and noisy."""
    whole = model[np.random.default_rng(0).choice(len(model), 500, replace=False)]
    whole = whole - (whole.min(axis=0) + whole.max(axis=0)) / 2
    whole /= np.abs(whole).max()
    axis = "xyz".index(cut)
    part = whole[np.argsort(whole[:, axis])[:313]]
    rng = np.random.default_rng([axis, degrees])
    return [
        _moved(part + rng.normal(0, 0.03, part.shape), whole, _turn(rng, degrees), np.zeros(3))
        for _ in range(count)
    ]


def _moved(source: np.ndarray, target: np.ndarray, turn: np.ndarray, shift: np.ndarray) -> Pair:
    truth = np.eye(4)
    truth[:3, :3], truth[:3, 3] = turn, shift
    return Pair((source - shift) @ turn, target, truth)


def _turn(rng: np.random.Generator, degrees: float) -> np.ndarray:
    return Rotation.from_rotvec(degrees * _directions(rng, 1)[0], degrees=True).as_matrix()


def _directions(rng: np.random.Generator, n: int) -> np.ndarray:
    rays = rng.normal(size=(n, 3))
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


def _boxes(rng: np.random.Generator, centres: np.ndarray, halves: np.ndarray) -> Surface:
    areas = (halves.prod(axis=1, keepdims=True) / halves).ravel()

    def draw(n: int) -> np.ndarray:
        box, axis = np.divmod(rng.choice(len(areas), n, p=areas / areas.sum()), 3)
        places = rng.uniform(-1, 1, (n, 3))
        places[np.arange(n), axis] = rng.choice([-1, 1], n)
        return centres[box] + places * halves[box]

    return draw
