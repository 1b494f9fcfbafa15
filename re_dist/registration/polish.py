"""The last refinement, which measures across the target's surface more than along it.

Two scans never sample the same places, so at the right pose a match is still about one spacing
away, along the surface. Point-to-point ICP takes that for error: it stalls short of the pose, and
can hardly tell a right fit from one that has slid towards more overlap.
"""

import numpy as np

from re_dist.core.loop import Fit, iterate
from re_dist.core.schedule import Step
from re_dist.registration.icp import Alignment
from re_dist.registration.nearest import match
from re_dist.registration.pose import Pose, rotation_about
from re_dist.registration.surface import Surface
from re_dist.registration.trim import ROUNDING, Trim

LEAST_GRIP = 0.01  # lower fits clean surfaces more exactly, and lets flat ones slide
# Points just past the target's rim all pull the same way, so the fit heeds less of the grip than
# the trim does.
PULL = 0.2


def grip_for(noise: float, spacing: float) -> float:
    """The weight of a squared distance along the surface, where one across it has 1.

    It is the ratio of their variances, so a cloud that is no surface is matched point to point.
    """
    return float(np.clip(2 * noise**2 / (spacing**2 + ROUNDING), LEAST_GRIP, 1.0))


def polish(
    points: np.ndarray,
    target: Surface,
    start: Pose,
    trim: Trim,
    grip: float,
    *,
    ease: float = 0.0,
    max_plain: int = 30,
    tol: float = 1e-3,
) -> Alignment:
    """Gauss–Newton on across² + `grip`·along², for `points`, (n, 3), from a nearby `start`.

    From a rough start the trim would shed the very walls that are still apart. With `ease` above 0
    it first sees whole distances, and their part along the surface shrinks by that factor a step.
    """
    found = np.zeros(len(points), np.int64)
    pose, seen = start, 1.0 if ease else grip

    def measure() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        moved = pose.apply(points)
        squares = match(target.tree, moved, found)
        residual = target.tree.points.take(found, axis=0) - moved
        normals = target.normals.take(found, axis=0)
        return moved, residual, normals, np.einsum("ij,ij->i", residual, normals), squares

    def advance(step: Step) -> Fit:
        nonlocal pose, seen
        *matches, across, squares = measure()
        kept, error = trim.select((1 - seen) * across**2 + seen * squares)
        moved, residual, normals = (values[kept] for values in matches)
        pose = _improve(pose, moved, residual, normals, across[kept], PULL * grip)
        easing, seen = seen > grip, max(seen * ease, grip)
        return Fit(error, False if easing else error < 2 * ROUNDING or None, len(points))

    outcome = iterate(advance, (), max_plain=max_plain, tol=tol)
    *_, across, squares = measure()
    return Alignment(pose, squares, *trim.select((1 - grip) * across**2 + grip * squares), outcome)


def _improve(
    pose: Pose,
    moved: np.ndarray,
    residual: np.ndarray,
    normals: np.ndarray,
    across: np.ndarray,
    grip: float,
) -> Pose:
    """One step in a small turn about the points' centre and a shift, six numbers in all."""
    centre = moved.mean(axis=0)
    arms = moved - centre
    jacobian = np.hstack([np.cross(arms, normals), normals])
    spread, twist = arms.T @ arms, arms.T @ residual
    whole = len(arms) * np.eye(6)
    whole[:3, :3] = np.trace(spread) * np.eye(3) - spread
    pull = np.r_[(twist - twist.T)[[1, 2, 0], [2, 0, 1]], residual.sum(axis=0)]
    change = np.linalg.lstsq(
        (1 - grip) * jacobian.T @ jacobian + grip * whole,
        (1 - grip) * across @ jacobian + grip * pull,
        rcond=1e-10,
    )[0]
    turned = pose.turned(rotation_about(change[:3]), centre)
    return Pose(turned.rotation, turned.translation + change[3:])
