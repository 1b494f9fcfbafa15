"""Point-to-point ICP with residual expansion."""

from dataclasses import dataclass

import numpy as np

from re_dist.core.expansion import Expansion
from re_dist.core.loop import Fit, Outcome, iterate
from re_dist.core.schedule import Schedule, Step
from re_dist.registration.nearest import Tree, match, no_guesses
from re_dist.registration.pose import Pose, fit_pose
from re_dist.registration.trim import KEEP_ALL, ROUNDING, Trim


@dataclass(frozen=True)
class IcpResult:
    """Where a solver ended, and its steps."""

    pose: Pose
    outcome: Outcome


@dataclass(frozen=True)
class Alignment(IcpResult):
    """`error` is that of the trimmed distances to the target at `pose`."""

    error: float


def icp(
    points: np.ndarray,
    target: Tree,
    start: Pose,
    schedule: Schedule,
    trim: Trim = KEEP_ALL,
    *,
    max_plain: int = 200,
    tol: float = 1e-4,
) -> Alignment:
    """Move `points`, (n, 3) float64 near the origin, onto `target`. No schedule is plain ICP."""
    expansion = Expansion()
    found = no_guesses(len(points))
    pose, moved, residual = start, start.apply(points), np.zeros_like(points)

    def advance(step: Step) -> Fit:
        nonlocal pose, moved, residual
        push = expansion.push(residual, step)
        kept, _ = trim.select(match(target, moved - push, found))
        matches = target.points.take(found, axis=0)
        count = np.count_nonzero(kept)
        pose = fit_pose(points, matches + push, kept / count)
        moved = pose.apply(points)
        residual = matches - moved
        if count < len(points):
            residual *= kept[:, None]  # a trimmed point pulls on nothing, so nothing expands it
        error = np.vdot(residual, residual) / count / (count / len(points)) ** trim.power
        return Fit(error, settled=True if error < ROUNDING else None, rows=len(points))

    outcome = iterate(advance, schedule, max_plain=max_plain, tol=tol)
    return Alignment(pose, outcome, trim.select(match(target, moved, found))[1])
