"""Refinement against the target's surface, which measures across it more than along it.

Two scans never sample the same places, so at the right pose a match is still about one spacing
away, along the surface. Point-to-point ICP takes that for error: it stalls short of the pose, and
slides towards more overlap.
"""

import numpy as np

from re_dist.core.expansion import Expansion
from re_dist.core.loop import Fit, iterate
from re_dist.core.schedule import Schedule, Step
from re_dist.registration.gauss_newton import linearise, move
from re_dist.registration.icp import IcpResult
from re_dist.registration.nearest import Tree, match, no_guesses
from re_dist.registration.planes import SPACING
from re_dist.registration.pose import Pose
from re_dist.registration.surface import Patches
from re_dist.registration.trim import KEEP_ALL, ROUNDING, Trim

NARROWING = 0.6  # of the radius, a step; nearer 1 recovers from rougher poses, in more steps
NARROWEST = 0.2  # spacings; a radius below this is none
LEAST_GRIP = 1e-4  # lower fits clean surfaces more exactly, and holds flat ones less
# Points just past the target's rim all pull the same way, so the grip is this share of the ideal.
PULL = 0.02


def grip_for(noise: float, spacing: float) -> float:
    """The weight of a squared distance along the surface, where one across it has 1.

    It follows the ratio of their variances, so a noisy cloud is matched more point to point.
    """
    return min(max(PULL * noise**2 / (spacing**2 + ROUNDING), LEAST_GRIP), 1.0)


def polish(
    source: Patches,
    target: Tree,
    planes: np.ndarray,
    start: Pose,
    grip: float,
    *,
    radius: float = 0.0,
    trim: Trim = KEEP_ALL,
    schedule: Schedule = (),
    max_plain: int = 25,
    tol: float = 0.03,
) -> IcpResult:
    """Gauss–Newton on across² + `grip`·along², onto `target` and the `planes` of its points.

    A match counts less the more the two normals differ, and fades once it is farther off the
    surface than the noise and `radius`. The radius holds through `schedule`, whose steps are
    expanded as in `icp`, and then narrows to nothing. A step of under `tol` spacings is the last.
    """
    found, kept = no_guesses(len(source.points)), np.ones(len(source.points), bool)
    matrix, system = start.matrix(), np.empty((6, 7))
    moved, residual = start.apply(source.points), np.zeros_like(source.points)
    expansion, spacing = Expansion(), source.planes[:, SPACING].mean()

    def advance(step: Step) -> Fit:
        nonlocal radius, kept
        pushed = moved - expansion.push(residual, step) if step.alpha else moved
        squares = match(target, pushed, found)
        if trim is not KEEP_ALL:
            kept, _ = trim.select(squares)
        error = linearise(
            pushed,
            source.planes,
            matrix,
            target.points,
            planes,
            found,
            kept,
            radius,
            grip,
            system,
            residual,
        )
        stride = move(system, matrix, source.points, moved)
        settled = bool(radius == 0 and stride < tol * spacing)
        if not step.alpha and step.mu == 1:
            radius = radius * NARROWING if radius > NARROWEST * spacing else 0.0
        return Fit(error, settled, len(found))

    outcome = iterate(advance, schedule, max_plain=max_plain, tol=0)
    return IcpResult(Pose(matrix[:3, :3].copy(), matrix[:3, 3].copy()), outcome)
