import numpy as np
import pytest

from re_dist.registration.nearest import build_tree
from re_dist.registration.planes import NORMAL, ROUGHNESS, fit_planes
from re_dist.registration.thinning import surfaces
from re_dist.registration.voxels import voxelise, voxelise_to


def test_a_voxel_is_the_mean_of_the_points_in_its_cube():
    points, shift = np.random.default_rng(0).normal(size=(30_000, 3)), np.array([0.1, 0.5, 0.9])
    voxels = voxelise(points, 0.0625, shift)  # more of them than the first table holds
    cubes, owners = np.unique(np.floor(16 * points + shift), axis=0, return_inverse=True)
    owners = owners.ravel()  # NumPy 2.0.0 gives a column
    means = np.column_stack([np.bincount(owners, axis) for axis in points.T])
    assert len(voxels.centres) == len(cubes) > 1 << 14
    np.testing.assert_allclose(
        voxels.centres[voxels.owners], (means / np.bincount(owners)[:, None])[owners]
    )


@pytest.mark.parametrize("sides", [(1, 1, 1), (1e4, 1e4, 0), (1e-3, 0, 0)])
def test_the_grid_is_sized_for_a_solid_a_surface_or_a_line(sides):
    points = np.random.default_rng(0).uniform(-1, 1, (5_000, 3)) * sides
    assert len(voxelise_to(points, 1_000, np.zeros(3)).counts) == pytest.approx(1_000, rel=0.15)


def test_the_planes_are_those_of_an_eigensolver():
    tree = build_tree(np.random.default_rng(0).normal(size=(300, 3)) * [3, 2, 0.2])
    planes, patches = fit_planes(tree)
    spreads, axes = np.linalg.eigh([np.cov(tree.points[rows].T, ddof=3) for rows in patches])
    np.testing.assert_allclose(np.abs((planes[:, NORMAL] * axes[:, :, 0]).sum(axis=1)), 1)
    np.testing.assert_allclose(planes[:, ROUGHNESS] ** 2, spreads[:, 0])


def test_strays_are_dropped_and_a_sparse_far_wall_is_not():
    rng = np.random.default_rng(0)
    floor = rng.uniform(-1, 1, (20_000, 3)) * [1, 1, 0]
    wall = rng.uniform([5, -2, 0], [5, 2, 2], (300, 3))
    cloud = np.r_[floor, wall, rng.uniform([-1, -1, 0.5], [1, 1, 2.5], (300, 3))]
    x, _, z = surfaces([cloud, cloud], rng, clean=True)[0].tree.points.T
    assert np.sum(x > 4) > 250 and np.sum((x < 4) & (z > 0.1)) < 60
