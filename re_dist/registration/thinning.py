"""How finely to sample two clouds."""

import numpy as np

from re_dist.registration.surface import Surface
from re_dist.registration.voxels import Voxels, voxelise, voxelise_to

VOXELS = 5_000  # more keep finer detail, and take longer
POINTS_A_VOXEL = 20  # a larger cloud gets more voxels, as a pass over it costs more than they do
MOST_VOXELS = 50_000
FEWEST_VOXELS = 1_000  # a cloud of no more points is used whole
MERGED = 0.8  # voxels a point, at most; lower evens out the density more, and loses more detail
# The larger cloud's cubes shrink towards the smaller's if they are over UNLIKE times as wide, but
# by no more than FINER. More suits a scan on a large map, and is slower.
UNLIKE, FINER = 1.3, 3
MANY_OUTLIERS = 0.25  # of the voxels; from here on the grid is sized again without them
# Below this trust in the normals, cubes of twice the side are tried, which average the noise away.
# They are kept if they raise it by CLEARER.
NOISY, CLEARER = 0.25, 1.25


def surfaces(
    clouds: list[np.ndarray], rng: np.random.Generator, clean: bool, detail: int = 1
) -> list[Surface]:
    """Of two clouds, each (n, 3) around the origin. `clean` drops the outliers.

    `detail` multiplies the number of voxels.
    """
    shift = rng.random(3)
    grids = _grids(clouds, shift, detail)
    found = [Surface.of(grid, rng, clean) for grid in grids]
    if min(surface.kept.mean() for surface in found) < 1 - MANY_OUTLIERS:
        # Each outlier took a voxel of its own, which left too few for the surface.
        clouds = [c[s.kept[g.owners]] for c, s, g in zip(clouds, found, grids, strict=True)]
        grids = _grids(clouds, shift, detail)
        found = [Surface.of(grid, rng, clean) for grid in grids]
    while _trust(found) < NOISY and min(len(grid.counts) for grid in grids) > 2 * FEWEST_VOXELS:
        side = 2 * max(min(surface.spacing for surface in found), min(grid.side for grid in grids))
        grids = [voxelise(c, max(side, g.side), shift) for c, g in zip(clouds, grids, strict=True)]
        coarser = [Surface.of(grid, rng, clean) for grid in grids]
        if _trust(coarser) < CLEARER * _trust(found):
            break
        found = coarser
    return found


def _grids(clouds: list[np.ndarray], shift: np.ndarray, detail: int) -> list[Voxels]:
    first = voxelise_to(clouds[0], _wanted(len(clouds[0]), detail), shift)
    second = voxelise_to(clouds[1], _wanted(len(clouds[1]), detail), shift, first.side)
    finest = min(first.side, second.side)
    grids = [first, second]
    for i, grid in enumerate(grids):
        if grid.side > UNLIKE * finest:
            grids[i] = voxelise(clouds[i], max(finest, grid.side / FINER), shift)
    return grids


def _wanted(points: int, detail: int) -> int:
    most = detail * min(max(VOXELS, points // POINTS_A_VOXEL), MOST_VOXELS)
    return min(most, max(FEWEST_VOXELS, int(MERGED * points)))


def _trust(found: list[Surface]) -> float:
    return min(surface.trust for surface in found)
