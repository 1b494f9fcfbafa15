from itertools import product

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from harness import poses
from harness.scans import scan_pair
from re_dist.core.schedule import algorithm2
from re_dist.registration.bounds import build_field, search_translations
from re_dist.registration.goicp import Space, _split, go_icp
from re_dist.registration.nearest import build_tree
from re_dist.registration.pose import IDENTITY
from re_dist.registration.trim import Trim

CORNERS = np.array(list(product([-1, 1], repeat=3)))


def errors(points, target, translations, keep):
    """The trimmed mean square at each translation, from all distances."""
    moved = points + translations[:, None]
    return np.sort(KDTree(target).query(moved)[0] ** 2, axis=1)[:, :keep].mean(axis=1)


def least_error(points, target, keep):
    """Over all translations, exactly: the best is that of some assignment of some kept points."""
    choices = np.array(list(product(range(len(target) + 1), repeat=len(points))))
    choices = choices[(choices < len(target)).sum(axis=1) == keep]
    kept = (choices < len(target))[..., None]
    offsets = (target[choices % len(target)] - points) * kept
    return ((offsets**2).sum(axis=(1, 2)) / keep - ((offsets.sum(axis=1) / keep) ** 2).sum(1)).min()


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("keep", [30, 20])
def test_no_translation_in_a_cube_beats_its_bound(exact, keep):
    rng = np.random.default_rng(keep)
    target, points = rng.uniform(-1, 1, (200, 3)), rng.uniform(-1, 1, (30, 3))
    field, ratios = build_field(build_tree(target)), []
    for _ in range(40):
        middle, half = rng.uniform(-2, 2, 3), 10 ** rng.uniform(-3, -0.5)
        box = np.array([middle - half, middle + half])
        bound, *_ = search_translations(field, points, np.zeros(30), keep, box, np.inf, exact, 99)
        inside = middle + half * np.r_[CORNERS, rng.uniform(-1, 1, (200, 3))]
        ratios.append(bound / errors(points, target, inside, keep).min())
    assert max(ratios) <= 1
    assert np.median(ratios) > 0.5  # a bound of 0 would be true, and useless


@pytest.mark.slow
@pytest.mark.parametrize("keep", [5, 4])
def test_no_pose_in_a_cube_of_rotations_beats_its_bound(keep):
    rng = np.random.default_rng(keep)
    target, points = rng.uniform(-1, 1, (4, 3)), rng.uniform(-1, 1, (5, 3)) + 7
    space = Space(build_field(build_tree(target)), points, Trim(keep / 5, keep / 5))
    ratios = []
    for depth in (2, 3, 4, 5, 6, 7) * 2:
        middle = rng.uniform(-2, 2, 3)
        inside = middle + np.pi / 2**depth * np.r_[CORNERS, rng.uniform(-1, 1, (12, 3))]
        least = min(
            least_error(Rotation.from_rotvec(v).apply(points), target, keep) for v in inside
        )
        # The search stops once it has decided about its cutoff, so try one on each side.
        bounds = [space.lower_bound(tuple(middle), depth, f * least) for f in (0.3, 0.7, 1.5)]
        ratios.append(max(bounds) / least)
    assert 0.7 <= max(ratios) <= 1


def test_the_cubes_cover_every_rotation():
    cubes = [(0.0, 0.0, 0.0)]
    for depth in range(4):
        cubes = [child for cube in cubes for child in _split(cube, depth)]
    vectors = Rotation.random(5000, rng=0).as_rotvec()
    assert KDTree(cubes).query(vectors, p=np.inf)[0].max() <= np.pi / 16


@pytest.mark.slow
@pytest.mark.parametrize("steps", [0, 30])
def test_the_certificate_brackets_the_optimum_of_all_assignments(steps):
    rng = np.random.default_rng(1)
    target, points = rng.uniform(-1, 1, (4, 3)), rng.uniform(-1, 1, (5, 3))
    centred = points - points.mean(axis=0)
    goals = target[np.array(list(product(range(4), repeat=5)))]
    goals -= goals.mean(axis=1, keepdims=True)
    products = centred.T @ goals
    singular = np.linalg.svd(products, compute_uv=False)
    singular[:, 2] *= np.sign(np.linalg.det(products))
    optimum = (
        (centred**2).sum() + (goals**2).sum(axis=(1, 2)) - 2 * singular.sum(axis=1)
    ).min() / 5

    field, schedule = build_field(build_tree(target)), algorithm2(steps, 0.1)
    best, proof = go_icp(
        points, field, IDENTITY, schedule, share=1, tolerance=optimum / 2, time_limit=100
    )
    assert proof.certified
    assert 0 < proof.lower_bound <= optimum <= proof.error + 1e-12
    assert proof.gap == proof.error - proof.lower_bound <= optimum / 2
    reached = errors(best.pose.apply(points), target, np.zeros((1, 3)), 5)[0]
    assert proof.error == pytest.approx(reached)


def test_branching_finds_a_pose_that_icp_misses():
    pair = scan_pair("blob", 1, 170, source_part=0.6, points=3000)
    field = build_field(build_tree(pair.target))
    best, proof = go_icp(
        pair.source[:200], field, IDENTITY, (), share=1, tolerance=0.002, time_limit=100
    )
    assert not proof.timed_out and proof.cubes > 0
    assert pair.miss(best.pose.matrix())[0] < 3


def test_go_icp_solves_the_papers_trials_with_and_without_expansion(shared_data):
    runs = poses.go_icp_trials(poses.load_model(shared_data), "y", 5)
    assert (runs[..., 0] < 1).all() and runs[..., 2].all()
