"""The last runs, on all the voxels or all the points."""

import numpy as np

from re_dist.registration.distances import WIDE_LEAF, squared_distances
from re_dist.registration.icp import IcpResult, icp
from re_dist.registration.nearest import LEAF, Tree, build_tree, match, no_guesses
from re_dist.registration.polish import polish
from re_dist.registration.pose import Pose
from re_dist.registration.scene import COARSE_POINTS, COARSE_STEPS, COARSE_TOL, Scene
from re_dist.registration.trim import ESTIMATED, KEEP_ALL

TOL = 0.01  # spacings, of a last step; lower ends nearer the minimum, in more steps
STEPS = 8  # of the polish; more let a slow slide end, and a free pose drift
# Point to point, a source of over three times this many points converges on such a sample first,
# and then takes only a few steps whole.
SAMPLE, LARGE_STEPS = 20_000, 20
COINCIDENT = 0.03  # of the way between a cloud's points; higher takes noisier copies for exact


def finish(
    scene: Scene, source: np.ndarray, target: np.ndarray, pose: Pose
) -> tuple[list[IcpResult], np.ndarray]:
    """The runs, and then the source points' squared distances to the target, in any order."""
    tree = build_tree(target, WIDE_LEAF if scene.polished else LEAF)
    if scene.polished:
        runs = _against_the_surface(scene, source, tree, pose)
    elif len(source) > 3 * SAMPLE:
        first = icp(_some(source, SAMPLE), tree, pose, (), scene.trim)
        runs = [first, icp(source, tree, first.pose, (), scene.trim, max_plain=LARGE_STEPS)]
    else:
        runs = [icp(source, tree, pose, (), scene.trim)]
    return runs, squared_distances(tree, runs[-1].pose.apply(source), 2 * scene.source.spacing)


def _against_the_surface(
    scene: Scene, source: np.ndarray, tree: Tree, pose: Pose
) -> list[IcpResult]:
    """A voxel's centre averages its points, so the voxels give the pose as surely as they would.

    Only where one cloud is a copy of the other do the points themselves do better.
    """
    own, target = scene.source.patches, scene.target
    trim = KEEP_ALL if scene.trim == ESTIMATED else scene.trim
    run = polish(
        own, target.tree, target.planes, pose, scene.grip, trim=trim, max_plain=STEPS, tol=TOL
    )
    few = _some(source, COARSE_POINTS)
    # The mean square way to the nearest of all the target's points, were they evenly spread.
    apart = target.spacing**2 * len(target.planes) / len(tree.points)
    if scene.trim.select(match(tree, run.pose.apply(few), no_guesses(len(few))))[1] > apart / 4:
        return [run]
    copy = icp(few, tree, run.pose, (), scene.trim, max_plain=COARSE_STEPS, tol=COARSE_TOL)
    return [run, copy] if copy.error < COINCIDENT**2 * apart else [run]


def _some(points: np.ndarray, most: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return points[rng.choice(len(points), min(most, len(points)), replace=False)]
