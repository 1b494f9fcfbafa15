import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from harness import poses
from harness.scans import scan_pair
from re_dist.core.schedule import algorithm2
from re_dist.registration.distances import squared_distances
from re_dist.registration.icp import icp
from re_dist.registration.nearest import build_tree, match, neighbours
from re_dist.registration.pose import IDENTITY, fit_pose
from re_dist.registration.trim import ESTIMATED, Trim


def naive_icp(source, target, steps, mu0, plain):
    """Algorithm 2 as the paper prints it, on SciPy's tree and SciPy's Kabsch."""
    tree, moved, r, alpha = KDTree(target), source, 0.0, 0.0
    for t in range(steps + plain):
        matches = target[tree.query(moved - alpha * r)[1]]
        goals = matches + alpha * r
        turn, _ = Rotation.align_vectors(goals - goals.mean(0), source - source.mean(0))
        moved = turn.apply(source - source.mean(0)) + goals.mean(0)
        mu = mu0 ** (1 - t / steps) if t < steps else 1.0
        alpha, p = (1 - mu) / mu, mu / (1 + mu)
        r = p * (matches - moved) + (1 - p) * r
    return moved


@pytest.mark.parametrize("size", [1, 3, 24, 25, 1000])
def test_the_tree_finds_the_nearest_point_from_any_guess(size):
    rng = np.random.default_rng(size)
    points, queries = rng.normal(size=(size, 3)).round(1), rng.normal(0, 3, (9001, 3))
    tree = build_tree(points)
    found = rng.integers(-1, len(tree.points), size=len(queries))
    expected = KDTree(points).query(queries)[0] ** 2
    np.testing.assert_allclose(match(tree, queries, found), expected)
    np.testing.assert_allclose(((tree.points[found] - queries) ** 2).sum(axis=1), expected)
    np.testing.assert_allclose(np.sort(squared_distances(tree, queries, 1.0)), np.sort(expected))
    np.testing.assert_array_equal(tree.points, points[tree.rows])
    ranks = range(1, min(size, 11) + 1)
    rows, squares = neighbours(tree, len(ranks))
    np.testing.assert_allclose(squares, KDTree(points).query(tree.points, ranks)[0] ** 2)
    np.testing.assert_allclose(((tree.points[rows] - tree.points[:, None]) ** 2).sum(2), squares)


@pytest.mark.parametrize(("steps", "rounds"), [(0, 2), (10, 3)])
def test_each_step_is_the_papers(steps, rounds):
    pair = scan_pair("blob", 0, 50, points=300)
    schedule = algorithm2(steps, 0.1)
    run = icp(pair.source, build_tree(pair.target), IDENTITY, schedule, max_plain=2, tol=0)
    expected = naive_icp(pair.source, pair.target, steps, 0.1, rounds)
    np.testing.assert_allclose(run.pose.apply(pair.source), expected, atol=1e-9)


def test_a_mirror_image_is_fitted_by_a_rotation():
    points = np.random.default_rng(0).normal(size=(20, 3))
    points -= points.mean(axis=0)
    mirrored = points * [1, 1, -1]
    pose = fit_pose(points, mirrored, np.full(20, 1 / 20))
    np.testing.assert_allclose(
        pose.rotation, Rotation.align_vectors(mirrored, points)[0].as_matrix(), atol=1e-9
    )


def test_a_fixed_trim_keeps_the_closest_share():
    kept, error = Trim(0.6, 0.6).select(np.array([9.0, 1, 2, 50, 3]))
    assert kept.tolist() == [False, True, True, False, True]
    assert error == pytest.approx(2)


def test_an_estimated_trim_finds_where_the_overlap_ends():
    kept, _ = ESTIMATED.select(np.r_[np.ones(60), np.full(40, 1000.0)])
    assert kept.tolist() == [True] * 60 + [False] * 40


def test_expansion_succeeds_far_more_often_than_icp_in_the_papers_trials(shared_data):
    model = poses.load_model(shared_data)
    plain, expanded = (poses.successes(model, steps, 20)[0].sum() for steps in (0, 30))
    assert expanded >= 1.7 * plain > 0
