from contextlib import nullcontext

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from harness import poses
from harness.scans import SHAPES, scan_pair
from re_dist import InputError, register
from re_dist.registration import RegistrationWarning

pytestmark = pytest.mark.filterwarnings("error")

TURN = Rotation.from_rotvec([10, -15, 8], degrees=True).as_matrix()


def assert_right(pair, result, degrees=1.0):
    turn, shift = pair.miss(result.transform)
    assert turn < degrees and shift < 0.02


@pytest.fixture(scope="module")
def pair():
    return scan_pair("blob", 0, 25, source_part=0.8, points=1500)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scenario", poses.SCENARIOS)
def test_the_defaults_align_made_up_scans(shape, scenario):
    pair = scan_pair(shape, 7, 15, **poses.SCENARIOS[scenario])
    assert_right(pair, register(pair.source, pair.target), degrees=2)


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (1e3, 0), (1, 1e6), (30, 5e6)])
def test_the_unit_and_the_origin_do_not_matter(pair, unit, offset):
    plain = register(pair.source, pair.target)
    source, target = pair.source * unit + offset, pair.target * unit + offset
    result = register(source, target)
    np.testing.assert_allclose(
        (result.apply(source) - offset) / unit, plain.apply(pair.source), atol=1e-3
    )
    assert result.rmse / unit == pytest.approx(plain.rmse, rel=0.02)


@pytest.mark.parametrize("offset", [(5e5, 5e6, 300), (3.5, 0, 0)])
def test_a_local_scan_finds_a_target_with_another_origin(pair, offset):
    moved = register(pair.source, pair.target + offset).apply(pair.source) - offset
    np.testing.assert_allclose(
        moved, pair.source @ pair.truth[:3, :3].T + pair.truth[:3, 3], atol=0.01
    )


@pytest.mark.parametrize("kind", ["solid", "flat", "grid", "few", "repeated", "dense"])
def test_an_exact_copy_is_aligned_exactly(kind):
    rng = np.random.default_rng(0)
    x, y = np.mgrid[-1:1:40j, -1:1:40j].reshape(2, -1)
    target = {
        "solid": rng.normal(size=(800, 3)) * [3, 2, 1],
        "flat": rng.uniform(-1, 1, (800, 3)) * [2, 1, 0],
        "grid": np.c_[x, y, np.sin(3 * x) * np.cos(2 * y + 1) / 3],
        "few": rng.normal(size=(5, 3)),
        "repeated": np.repeat(rng.normal(size=(60, 3)), 20, axis=0),
        "dense": scan_pair("blob", 0, 0, points=20_000).target,
    }[kind]
    source = (target - 0.05) @ TURN
    with pytest.warns(RegistrationWarning, match="plane") if kind == "flat" else nullcontext():
        result = register(source, target)
    np.testing.assert_allclose(result.apply(source), target, atol=1e-7)
    assert result.overlap == 1


def test_a_scan_that_thins_out_with_range_is_aligned():
    pair = scan_pair("room", 3, 20, points=60_000)
    rng = np.random.default_rng(0)
    source, target = (
        cloud[rng.random(len(cloud)) < 0.05 / ((cloud - scanner) ** 2).sum(axis=1)]
        for cloud, scanner in ((pair.source, [0.3, 0, -0.2]), (pair.target, [-0.1, 0.2, -0.2]))
    )
    assert_right(pair, register(source, target))


@pytest.mark.slow
def test_a_large_scan_is_measured_whole_on_any_number_of_threads():
    pair = scan_pair("terrain", 0, 20, points=70_000)
    one, two = (register(pair.source, pair.target, threads=n) for n in (1, 2))
    assert_right(pair, one, degrees=0.05)
    np.testing.assert_array_equal(one.transform, two.transform)
    distances = KDTree(pair.target).query(one.apply(pair.source))[0]
    assert one.overlap == pytest.approx(np.mean(distances <= one.overlap_distance))


def test_fitness_and_inlier_rmse_are_as_open3d_defines_them():
    pair = scan_pair("blob", 0, 10, source_part=0.7, target_part=0.7)
    result = register(pair.source, pair.target)
    distances = KDTree(pair.target).query(result.apply(pair.source))[0]
    inliers = distances[distances < result.overlap_distance]
    assert 0.5 < result.fitness == len(inliers) / len(distances) < 0.8
    assert result.inlier_rmse == pytest.approx(np.sqrt(np.mean(inliers**2)))


def test_no_steps_and_no_trim_is_textbook_icp():
    pair = scan_pair("blob", 2, 15, points=400)
    moved, tree = pair.source, KDTree(pair.target)
    for _ in range(100):
        goals = pair.target[tree.query(moved)[1]]
        turn, _ = Rotation.align_vectors(goals - goals.mean(0), moved - moved.mean(0))
        moved = turn.apply(moved - moved.mean(0)) + goals.mean(0)
    result = register(pair.source, pair.target, steps=0, overlap=1)
    np.testing.assert_allclose(result.apply(pair.source), moved, atol=2e-3)
    assert result.rmse == pytest.approx(np.sqrt(np.mean(tree.query(moved)[0] ** 2)), rel=1e-3)
    assert {record.alpha for record in result.history} == {0}


def test_a_given_overlap_is_the_share_that_is_fitted(pair):
    assert register(pair.source, pair.target, overlap=0.6).kept == pytest.approx(0.6)


def test_a_rounded_starting_pose_is_used():
    pair = scan_pair("blob", 0, 160, points=1500)
    assert_right(pair, register(pair.source, pair.target, init=pair.truth.round(2)))
    with pytest.warns(RegistrationWarning, match="fit is poor"):
        register(pair.source, pair.target)


def test_a_mirror_image_gets_a_rotation_and_a_warning():
    target = scan_pair("blob", 0, 0).target
    with pytest.warns(RegistrationWarning, match="fit is poor"):
        result = register(target * [1, 1, -1], target)
    assert np.linalg.det(result.transform[:3, :3]) == pytest.approx(1)


@pytest.mark.parametrize("search", [{}, {"global_search": True, "time_limit": 0.3}])
def test_points_on_a_line_are_aligned_with_a_warning(search):
    line = np.outer(np.linspace(0, 1, 200) ** 2, [1, 2, 3])
    with pytest.warns(RegistrationWarning) as caught:
        result = register(line @ TURN, line, **search)
    assert "lie on a line" in str(caught[0].message)
    assert result.rmse < 0.02


@pytest.mark.parametrize("case", ["smaller unit", "other shape"])
def test_scans_that_do_not_belong_together_get_a_warning(case):
    pair = scan_pair("blob", 0, 10)
    source, target = {
        "smaller unit": (pair.source / 1000, pair.target),
        "other shape": (pair.source, scan_pair("room", 0, 0).target),
    }[case]
    with pytest.warns(RegistrationWarning, match="fit is poor"):
        register(source, target)


@pytest.mark.parametrize("case", ["two solids", "noise", "larger unit", "no overlap"])
def test_scans_that_support_no_pose_are_refused(case):
    pair, rng = scan_pair("blob", 0, 10), np.random.default_rng(0)
    source, target, settings = {
        "two solids": (*rng.uniform(size=(2, 1000, 3)), {}),
        "noise": (rng.normal(size=(1000, 3)), pair.target, {}),
        "larger unit": (pair.source * 1000, pair.target, {}),
        "no overlap": (
            pair.source * 1.6,
            scan_pair("room", 0, 0).target + 50,
            {"init": np.eye(4), "steps": 0},
        ),
    }[case]
    with pytest.raises(InputError, match="no pose was found"):
        register(source, target, **settings)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "steps"), [("blob", 0), ("terrain", 30), ("room", 30)])
def test_the_global_search_needs_no_start(shape, steps):
    pair = scan_pair(shape, 0, 140, source_part=0.5)
    result = register(pair.source, pair.target, global_search=True, steps=steps, time_limit=200)
    assert_right(pair, result)
    assert 0 <= result.certificate.gap <= result.certificate.tolerance


@pytest.mark.slow
def test_a_whole_finds_its_place_on_a_part():
    pair = scan_pair("blob", 1, 140, target_part=0.4)
    result = register(pair.source, pair.target, global_search=True, time_limit=200)
    assert_right(pair, result)
    assert result.swapped and not result.certificate.timed_out


@pytest.mark.slow
def test_a_pose_is_certified_only_by_a_lower_bound_above_zero():
    rng = np.random.default_rng(1)
    target = rng.uniform(-1, 1, (6, 3))
    source = rng.normal(target, 0.15) @ TURN
    search = {"global_search": True, "overlap": 1, "time_limit": 200}
    loose = register(source, target, tolerance=10, **search).certificate
    assert (loose.certified, loose.lower_bound, loose.timed_out) == (False, 0, False)
    tolerance = np.mean((source @ TURN.T - target) ** 2)  # a third of what the true pose leaves
    tight = register(source, target, tolerance=tolerance, **search).certificate
    assert tight.certified and 0 < tight.lower_bound <= tight.error <= 3 * tolerance


def test_the_time_limit_gives_the_best_pose_so_far_as_not_certified(pair):
    with pytest.warns(RegistrationWarning, match="not certified"):
        result = register(
            pair.source, pair.target, global_search=True, tolerance=1e-9, time_limit=0.2
        )
    assert not result.certificate.certified
    assert result.certificate.gap > result.certificate.tolerance == pytest.approx(1e-9)
    assert_right(pair, result)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"overlap": 60}, "overlap must be a share"),
        ({"overlap": float("nan")}, "overlap must be a share"),
        ({"steps": -1}, "steps must be"),
        ({"mu0": 0}, "mu0 must be"),
        ({"seed": -1}, "seed must be"),
        ({"threads": 0}, "threads must be"),
        ({"time_limit": 5}, "belong to the global search"),
        ({"init": np.eye(3)}, "4 x 4"),
        ({"init": np.diag([1, 1, -1, 1])}, "reflection"),
        ({"init": np.diag([2, 2, 2, 1])}, "scales"),
        ({"init": np.eye(4) + np.eye(4, k=-3)}, "transposed"),
        ({"init": np.full((4, 4), np.nan)}, "finite"),
    ],
)
def test_bad_settings_are_refused(pair, settings, words):
    with pytest.raises(InputError, match=words):
        register(pair.source, pair.target, **settings)


def test_two_raw_bunny_scans_meet_at_the_known_pose(shared_data):
    result = register(shared_data / "bunny/bun045.xyz", shared_data / "bunny/bun000.xyz")
    degrees, metres = poses.distance(result.transform, poses.BUN045_POSE)
    assert degrees < 1 and metres < 0.001


def test_the_global_search_agrees_with_go_icps_published_pose(shared_data):
    scan, model = shared_data / "bunny/scan.txt", shared_data / "bunny/model.txt"
    result = register(scan, model, global_search=True, time_limit=200)
    assert poses.distance(result.transform, poses.GO_ICP_POSE)[0] < 2
    assert not result.certificate.timed_out
