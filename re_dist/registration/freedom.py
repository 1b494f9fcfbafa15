"""The motions that the shared surface does not resist: along a corridor, about a pipe."""

from dataclasses import dataclass

import numpy as np

from re_dist.registration.nearest import match, no_guesses
from re_dist.registration.planes import NEIGHBOURS, NORMAL, SPACING, TRUST
from re_dist.registration.pose import Pose
from re_dist.registration.scene import Scene
from re_dist.registration.surface import levers

# A motion is free if less than this share of its square goes across the surface. Higher warns of
# more weak poses, and of more that a few small faces do hold.
FREE = 2e-3
CHANCE = 8  # standard errors of the normals' noise, added to that; fewer trust noisier scans
PROBES = 2_000  # source points, those that hold the pose first; more are surer, and slower
ALIKE = 0.8  # least cosine between the two scans' normals at a point that counts
FEWEST = 30  # shared points with a normal, below which they are no surface


@dataclass(frozen=True)
class Freedom:
    """`shifts`, (s, 3), and `rotations`, (t, 3), have orthonormal rows, in the target's frame.

    `hold` is the share of the least resisted shift's square that goes across the surface.
    """

    shifts: np.ndarray
    rotations: np.ndarray
    hold: float


def freedom(scene: Scene, pose: Pose) -> Freedom:
    own, target = scene.source.sample[:PROBES].moved(pose), scene.target
    found = no_guesses(len(own.points))
    squares = match(target.tree, own.points, found)
    mine, theirs = own.planes, target.planes.take(found, axis=0)
    cosines = np.einsum("ij,ij->i", mine[:, NORMAL], theirs[:, NORMAL])
    shared = (squares < (2 * theirs[:, SPACING]) ** 2) & (np.abs(cosines) > ALIKE)
    weights = shared * mine[:, TRUST] * theirs[:, TRUST]
    if weights.sum() < FEWEST or target.is_outline:
        return Freedom(np.empty((0, 3)), np.empty((0, 3)), 1.0)
    weights /= weights.sum()
    arms = own.points - weights @ own.points
    # Noise tilts a normal towards every direction, but not the same way in both scans. So one
    # scan's normal is multiplied by the other's, and the tilts cancel.
    resistance = levers(arms, mine[:, NORMAL]).T * (weights * np.sign(cosines))
    resistance = resistance @ levers(arms, theirs[:, NORMAL])
    resistance = (resistance + resistance.T) / 2

    strengths, ways = np.linalg.eigh(resistance[3:, 3:])
    # What is left of the tilts falls with the number of patches that share no point.
    tilt = np.median(1 - cosines[shared] ** 2) / 4
    least = FREE + CHANCE * tilt * np.sqrt(NEIGHBOURS * weights @ weights)
    held = strengths >= least
    # A rotation is free if it is so with the best shift added, that is, about some other centre.
    coupling = resistance[:3, 3:] @ ways[:, held]
    turning = resistance[:3, :3] - coupling / strengths[held] @ coupling.T
    spread = (arms.T * weights) @ arms
    inertia = (1 + 1e-6) * np.trace(spread) * np.eye(3) - spread
    root = np.linalg.inv(np.linalg.cholesky(inertia))
    stiffness, axes = np.linalg.eigh(root @ turning @ root.T)
    return Freedom(
        ways[:, ~held].T, np.linalg.qr(root.T @ axes[:, stiffness < least])[0].T, strengths[0]
    )
