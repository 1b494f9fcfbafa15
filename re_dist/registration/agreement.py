"""How well two scans agree at a pose, by a measure that sliding one over the other does not raise.

A mean error always falls as the overlap grows. Here only the points that meet the other scan count:
those that lie on its surface agree, those that hang over it conflict, and those past its rim say
nothing. A floor agrees with itself at any shift, so the share that agrees is taken for each of the
six motions apart, among the points that resist that motion.
"""

from dataclasses import dataclass

import numpy as np

from re_dist.registration.nearest import match, no_guesses
from re_dist.registration.planes import LEAST_NOISE, NORMAL, OFF_CENTRE, ROUGHNESS, SPACING, TRUST
from re_dist.registration.pose import Pose
from re_dist.registration.surface import Patches, Surface, levers

PROBES = 1_000  # points of each cloud; more judge more surely, and take longer
# A point is over the other scan if its match is no farther aside than these spacings, and this
# share of its height. Wider finds more conflicts, and takes more shadows for them.
ASIDE, SLANT = 1.0, 0.1
HIGHEST = 0.6  # source radii over the other scan, beyond which a point belongs to something else
LOWEST = 0.7  # spacings, below which a height may be a rounded edge; lower distrusts rough scans
# A match this many spacings off the centre of its patch is on a rim, round which a face may bend
# that only one scan saw. Higher finds more conflicts, and favours the larger overlap.
RIM = 0.7
# A conflict counts less where the other scan has over this many times the spacing. Higher finds
# more conflicts, and favours poses at which the two scanners stand in one place.
SPARSER = 1.3
CONFLICT = 12  # the weight of a conflict against an agreement; higher forgives fewer changes
# A motion that nothing resists gets the score UNKNOWN. That prior weighs as this share of what
# could resist the motion, and this share of all points. Heavier favours the larger overlap.
UNKNOWN, PRIOR, FLOOR = 0.3, 1e-3, 3e-4
# Below this share of agreeing points, in both clouds, the scans hardly touch and the score fades.
CONTACT = 0.04
POOR, GOOD = 0.45, 0.8  # few right poses score below the first, or wrong ones above the second


@dataclass(frozen=True)
class Agreement:
    """`score`, from 0 to 1, is the share that agrees, averaged over six independent motions.

    `conflicts` is the number of points that conflict for each that agrees.
    """

    score: float
    conflicts: float


def agreement(source: Surface, target: Surface, pose: Pose, probes: int = PROBES) -> Agreement:
    own, theirs = source.sample[:probes].moved(pose), target.sample[:probes]
    rows = np.vstack([levers(each.points, each.planes[:, NORMAL]) for each in (own, theirs)])
    sides = _meet(own, target), _meet(theirs.moved(pose.inverse()), source)
    trust, agrees, conflicts = np.hstack(sides)
    whole, on, off = ((rows.T * weights) @ rows for weights in (trust, agrees, conflicts))
    prior = PRIOR * whole + FLOOR * (trust.sum() + 1) * np.eye(6)
    shares = np.linalg.lstsq(on + CONFLICT * off + prior, on + UNKNOWN * prior)[0]
    contact = max(side[1].sum() / (side[0].sum() + 1) for side in sides)
    return Agreement(
        float(shares.trace() / 6 * min(contact / CONTACT, 1)),
        float((conflicts.sum() + 1) / (agrees.sum() + 1)),
    )


def _meet(probes: Patches, other: Surface) -> np.ndarray:
    """(3, n): the weight of each probe, and how much of that agrees and conflicts with `other`."""
    found = no_guesses(len(probes.points))
    squares = match(other.tree, probes.points, found)
    own, planes = probes.planes, other.planes.take(found, axis=0)
    ways, spacing = other.tree.points.take(found, axis=0) - probes.points, planes[:, SPACING]
    height = np.abs(np.einsum("ij,ij->i", ways, planes[:, NORMAL]))
    over = (squares - height**2 < (ASIDE * spacing + SLANT * height) ** 2) & (squares < HIGHEST**2)

    noise = own[:, ROUGHNESS] ** 2 + planes[:, ROUGHNESS] ** 2 + (LEAST_NOISE * spacing) ** 2
    excess = np.minimum(height**2 / noise, 1e9) ** 2
    facing = np.einsum("ij,ij->i", own[:, NORMAL], planes[:, NORMAL]) ** 2
    agrees = facing**2 / (1 + excess)  # by half at the noise, as `conflicts` is at twice the noise
    clear = (height > LOWEST * spacing) & (planes[:, OFF_CENTRE] < RIM)
    # Far from its scanner, a few rings miss whole piers, and the plane through them is a guess.
    witness = planes[:, TRUST] * np.minimum(SPARSER * own[:, SPACING] / spacing, 1) ** 2
    conflicts = clear * witness * excess / (2**4 + excess)
    return own[:, TRUST] * np.array([np.ones(len(over)), over * agrees, over * conflicts])
