"""The reasons not to trust a pose."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from re_dist.errors import Arg, InputError, message
from re_dist.registration.agreement import GOOD, POOR, agreement
from re_dist.registration.freedom import Freedom
from re_dist.registration.goicp import Certificate
from re_dist.registration.nearest import match, no_guesses
from re_dist.registration.normalisation import Normalisation
from re_dist.registration.polish import polish
from re_dist.registration.pose import Pose, rotation_about
from re_dist.registration.scene import Candidate, Scene
from re_dist.registration.surface import extents
from re_dist.registration.trim import ROUNDING

LINE = 0.01  # of its length, the width of a cloud that is a line
PROBES = 300  # points that judge a fit; more are surer, and slower
LEAST_OVERLAP = 0.15  # higher warns of more wrong poses, and of more right ones
LIKE_CHANCE = 0.8  # of a rotated source's distances; lower warns of more fits, right or wrong
ALIKE = 0.93  # of the chosen pose's score, from which another fits alike; lower warns more


class Flaw(NamedTuple):
    """A right pose may have a flaw, but nothing in the scans speaks for a `baseless` one."""

    cause: str
    baseless: bool


def find_warnings(
    scene: Scene,
    pose: Pose,
    found: list[Candidate],
    free: Freedom,
    certificate: Certificate | None,
    normalisation: Normalisation,
) -> tuple[str, ...]:
    """`pose` is the finished form of the first that was `found`. Raises if it is baseless."""
    warnings = []
    for name, surface in (("source", scene.source), ("target", scene.target)):
        _, width, length = extents(surface.tree.points)
        if width <= LINE * length:
            warnings.append(
                f"the {name} points lie on a line, so the rotation about that line is arbitrary"
            )
    if poor := flaw(scene, replace(found[0], pose=pose), ball=len(free.rotations) > 1):
        start = Arg("init") + " or " + Arg("global_search", True)
        retry = "try " + ("another " + Arg("overlap") if certificate else start)
        check = "check that both scans show one thing in one unit"
        if poor.baseless:
            raise InputError(f"no pose was found: {poor.cause}", check, retry)
        warnings.append(message(f"the fit is poor: {poor.cause}", check, retry))
    elif motions := _named(free):
        cause = (
            f"the geometry leaves the pose free to {motions}; the pose is not determined in those "
            "directions"
        )
        warnings.append(message(cause, "give it with " + Arg("init"), "scan more of the scene"))
    elif not warnings and (rival := _rival(scene, found)):
        apart, degrees = (
            scene.distance(pose, rival) * normalisation.unit,
            math.degrees(pose.angle_to(rival)),
        )
        cause = (
            f"the pose is ambiguous: another one, {apart:.3g} away and rotated by {degrees:.0f} "
            "degrees, fits about as well, as on repeated or symmetric structure"
        )
        warnings.append(message(cause, "check it", "give a close " + Arg("init")))
    if certificate is not None and certificate.timed_out:
        cause = (
            "the global search reached its time limit, so the pose is not certified (gap "
            f"{certificate.gap:.3g}, tolerance {certificate.tolerance:.3g})"
        )
        overlap = "lower " + Arg("overlap") + f" if the scans share under {certificate.share:.0%}"
        limits = "raise " + Arg("time_limit") + " or " + Arg("tolerance")
        warnings.append(message(cause, limits, overlap))
    return tuple(warnings)


def flaw(scene: Scene, found: Candidate, ball: bool = False) -> Flaw | None:
    """What is wrong with a fit. Where scans meet, a right pose has them coincide, not cross.

    A `ball` fits at every rotation, through no fault of the pose.
    """
    pose, score, name, other = found.pose, found.score, "source", "target"
    if scene.source_is_larger:
        scene, pose, name, other = scene.swapped(), pose.inverse(), other, name
    points, tree = scene.source.tree.points, scene.target.tree
    probes = points[:: len(points) // PROBES + 1]

    def distances(pose: Pose) -> np.ndarray:
        return np.sqrt(np.sort(match(tree, pose.apply(probes), no_guesses(len(probes)))))

    apart = distances(pose)
    near = int(np.sum(apart <= scene.radius))
    surfaces = scene.source.has_relief and scene.target.has_relief
    if surfaces and not scene.polished:  # point to point, even a right pose stalls off the surface
        probing = scene.source.sample[:PROBES]
        settled = polish(probing, tree, scene.target.planes, pose, scene.grip).pose
        score = agreement(scene.source, scene.target, settled).score
    if (share := near / len(apart)) < LEAST_OVERLAP:
        # The caller may have said that they share so little, or their surfaces may show it.
        expected = share >= scene.trim.most / 2 or (surfaces and score >= POOR)
        return Flaw(f"only {share:.0%} of the {name} is on the {other}", not expected)
    if surfaces and score < POOR:
        return Flaw(f"where the scans meet, their surfaces agree by only {score:.0%}", False)
    # In a solid cloud, or one too sparse for the other, every pose finds points nearby.
    centre = pose.apply(probes.mean(axis=0))
    rotations = (pose.rotated(rotation_about(axis), centre) for axis in np.eye(3) * np.pi / 4)
    if not ball and all(
        apart[near // 2] > LIKE_CHANCE * distances(rotation)[near // 2] for rotation in rotations
    ):
        # The shallow relief of a round thing shows in its surface, and not in these distances.
        shown = surfaces and score > GOOD
        return Flaw(f"the {name} fits about as well when it is rotated by 45 degrees", not shown)
    return None


def _rival(scene: Scene, found: list[Candidate]) -> Pose | None:
    chosen, *others = found

    def likeness(other: Candidate) -> float:
        """It may fit as well, or a little worse and lie so much nearer the start."""
        merit = other.merit / chosen.merit if other.merit and chosen.merit else 0.0
        return max(other.score / (chosen.score + ROUNDING), merit)

    distinct = [other for other in others if scene.distinct(other.pose, chosen.pose)]
    best = max(distinct, key=likeness, default=None)
    return best.pose if best and likeness(best) >= ALIKE else None


def _named(free: Freedom) -> str:
    motions = []
    for ways, one, two, three in (
        (free.shifts, "slide along", "slide in the plane across", "slide any way"),
        (free.rotations, "rotate about", "rotate about any axis across", "rotate any way"),
    ):
        if len(ways) == 1:
            motions.append(f"{one} {_direction(ways[0])}")
        elif len(ways) == 2:
            motions.append(f"{two} {_direction(np.cross(*ways))}")
        elif len(ways) == 3:
            motions.append(three)
    return " and to ".join(motions)


def _direction(way: np.ndarray) -> str:
    way = (way * np.sign(way[np.abs(way).argmax()])).round(2) + 0.0  # which makes 0 of −0
    return "({:g}, {:g}, {:g})".format(*way)
