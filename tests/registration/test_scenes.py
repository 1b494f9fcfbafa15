import warnings

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from harness import poses
from harness.scans import Pair
from harness.scenes import scene_pair
from re_dist import register
from re_dist.registration import RegistrationWarning
from re_dist.registration.agreement import agreement
from re_dist.registration.pose import IDENTITY, Pose
from re_dist.registration.thinning import surfaces

pytestmark = pytest.mark.filterwarnings("error")

STEP = np.array([0.28, 0, 0.17])


def flight(rng, first, last, n=8_000):
    """Those steps of a staircase, and the wall beside them."""
    step, (a, b, part) = rng.integers(first, last, n), rng.random((3, n))
    tread, riser = np.c_[0.28 * a, 1.2 * b, 0 * a], np.c_[0 * a, 1.2 * b, -0.17 * a]
    wall = np.c_[0.28 * a, 0 * a, b]
    points = np.select([part[:, None] < 0.4, part[:, None] < 0.65], [tread, riser], wall)
    return rng.normal(points + step[:, None] * STEP, 0.002)


def plane(rng, n):
    return rng.uniform(-1, 1, (n, 3)) * [3, 2, 0]


def corridor(rng, n):
    points = rng.uniform(-1, 1, (n, 3))
    points[np.arange(n), rng.integers(1, 3, n)] = rng.choice([-1, 1], n)
    return points * [10, 1, 1.3]


def pipe(rng, n):
    angles = rng.uniform(0, 2 * np.pi, n)
    return np.c_[np.cos(angles), rng.uniform(-3, 3, n), np.sin(angles)]


def ball(rng, n):
    return Rotation.random(n, rng=rng).apply([1, 0, 0])


def quietly(pair, **settings):
    with warnings.catch_warnings(action="ignore", category=RegistrationWarning):
        return register(pair.source, pair.target, **settings)


@pytest.mark.parametrize("settings", [{}, {"global_search": True, "time_limit": 0.1}])
def test_a_staircase_stays_at_a_right_start_and_is_called_ambiguous(settings):
    rng = np.random.default_rng(0)
    result = quietly(Pair(flight(rng, 0, 9), flight(rng, 3, 12), np.eye(4)), **settings)
    np.testing.assert_allclose(result.transform, np.eye(4), atol=0.005)
    assert "ambiguous" in result.warnings[0]


def test_agreement_does_not_grow_with_the_overlap_and_falls_between_steps():
    rng = np.random.default_rng(0)
    source, target = surfaces([flight(rng, 0, 9), flight(rng, 4, 13)], rng, clean=True)
    right, slid, between = (
        agreement(source, target, Pose(IDENTITY.rotation, steps * STEP)).score
        for steps in (0, 4, 3.5)
    )
    assert right > 0.85 * slid and between < 0.6 * right


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        (
            plane,
            r"slide in the plane across \(0, 0, 1\) and to rotate about \(0, 0, 1",
        ),
        (corridor, r"free to slide along \(1, 0, 0\);"),
        (pipe, r"slide along \(0, 1, 0\) and to rotate about \(0, 1, 0\)"),
        (ball, "free to rotate any way"),
    ],
)
def test_a_free_direction_is_named_in_the_targets_frame(shape, words):
    rng = np.random.default_rng(0)
    source, target = (rng.normal(shape(rng, 4_000), 0.004) for _ in range(2))
    with pytest.warns(RegistrationWarning, match=words):
        register(Rotation.from_rotvec([0.1, 0.05, -0.1]).apply(source), target)


def test_a_flat_scan_of_walls_is_held_by_its_outline():
    corners = np.array(
        [[0, 0, 0], [8, 0, 0], [8, 3, 0], [5, 3, 0], [5, 6, 0], [0, 5, 0], [0, 0, 0]]
    )
    places = np.random.default_rng(0).uniform(0, 6, (2, 1_500))
    source, target = np.stack([np.interp(places, range(7), axis) for axis in corners.T], axis=2)
    moved = Rotation.from_euler("z", 8, degrees=True).apply(source) + np.array([0.3, -0.2, 0])
    np.testing.assert_allclose(register(moved, target).apply(moved), source, atol=0.02)


@pytest.mark.parametrize(
    ("kind", "seed", "overlap", "start"),
    [
        ("room", 0, 0.5, "near"),
        ("room", 1, 0.5, "far"),
        ("yard", 0, 0.5, "far"),
        ("yard", 1, 0.3, "far"),
        ("corridor", 1, 0.9, "far"),
    ],
)
def test_scenes_that_overlap_in_part_are_aligned_with_no_warning(kind, seed, overlap, start):
    pair = scene_pair(kind, seed, overlap, start)
    assert poses.is_right(pair, register(pair.source, pair.target).transform)


@pytest.mark.parametrize(
    ("kind", "seed", "overlap"),
    [
        pytest.param("corridor", 16, 0.5, id="the first runs slide a whole bay from the start"),
        pytest.param("stairs", 11, 0.9, id="the cloud's length is askew to the steps"),
        pytest.param("stairs", 21, 0.9, id="only a box tells the right step from a nearer one"),
        pytest.param("yard", 22, 0.5, id="nothing fits at the start's own rotation"),
        pytest.param("yard", 100, 0.9, id="the turn about the largest face is not the one needed"),
        pytest.param("corridor", 32, 0.7, id="each scan is sparse where the other is dense"),
    ],
)
def test_the_right_pose_beats_its_look_alikes_from_a_far_start(kind, seed, overlap):
    pair = scene_pair(kind, seed, overlap, "far")
    assert poses.is_right(pair, quietly(pair).transform)


def test_a_pose_that_barely_beats_one_nearer_the_start_is_right_or_called_ambiguous():
    pair = scene_pair("corridor", 0, 0.3, "far")
    result = quietly(pair)
    assert poses.is_right(pair, result.transform) or "ambiguous" in result.warnings[0]


@pytest.mark.parametrize("seed", range(3))
def test_two_street_scans_meet_both_ways_with_no_warning(shared_data, seed):
    pair = poses.load_street(shared_data)
    there = register(pair.source, pair.target, seed=seed).transform
    back = register(pair.target, pair.source, seed=seed).transform
    for transform in (there, np.linalg.inv(back)):
        degrees, metres = poses.distance(transform, pair.truth)
        assert degrees < 0.5 and metres < 0.05
