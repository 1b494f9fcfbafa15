"""The search of all poses: scouts from many rotations, and then Go-ICP."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from re_dist.core.schedule import Schedule
from re_dist.registration.bounds import Field, build_field
from re_dist.registration.diagnosis import flaw
from re_dist.registration.goicp import Certificate, Space, go_icp
from re_dist.registration.nearby import LONG, MIDDLE, Candidates, loose_directions, search_locally
from re_dist.registration.nearest import match, no_guesses
from re_dist.registration.pose import Pose
from re_dist.registration.scene import Candidate, Scene
from re_dist.registration.trim import ESTIMATED, Trim

GLOBAL_POINTS = 500  # more rank poses more surely, and slow every bound
# A scout searches its translation with this many points and evaluations.
SCOUT_POINTS, SCOUT_BUDGET = 100, 4_000
SCOUT_GAIN = 1.1  # of the last score, to earn another round; lower scouts for longer
CLEARLY = 1.1  # times the score of the pose near the start, to replace it; higher trusts it more
# Unless the overlap is given, Go-ICP counts a share of the points between these.
LEAST_SHARE, MOST_SHARE = 0.7, 0.9
SHARE_MARGIN = 0.1  # below the overlap seen; wider is safer if that is wrong, and proves less
# The tolerance's limits, of a right and a wrong pose's error. Higher ends sooner, and proves less.
OF_RIGHT, OF_WRONG = 1.2, 0.8


def search_globally(
    scene: Scene,
    starts: list[Pose],
    schedule: Schedule,
    tolerance: float | None,
    time_limit: float,
    observe: Callable[[int, float, float], None],
) -> tuple[list[Candidate], Certificate]:
    """The poses found, with the chosen one first, and what Go-ICP proved of it.

    Scouts show what to ask of Go-ICP. With too low a share it would accept a room that is back to
    front, as most of its walls still fit, and with too loose a tolerance any local minimum.
    """
    deadline = time.monotonic() + time_limit
    sample, field = scene.source.sample.points[:GLOBAL_POINTS], build_field(scene.target.tree)
    poses = Candidates(scene, starts)
    poses.found += search_locally(scene, starts, schedule)
    near = poses.found[0]
    _scout(scene, poses, field, starts[0].rotation, schedule, deadline)
    scout = poses.best()

    def squares(candidate: Candidate) -> np.ndarray:
        return match(field.tree, candidate.pose.apply(sample), no_guesses(len(sample)))

    share = scene.trim.least
    if scene.trim == ESTIMATED:
        overlap = np.mean(squares(scout) <= scene.radius**2)
        share = round(float(np.clip(overlap - SHARE_MARGIN, LEAST_SHARE, MOST_SHARE)), 2)

    def error(candidate: Candidate) -> float:
        return Trim(share, share).select(squares(candidate))[1]

    if tolerance is None:
        # A right pose should end the search. A wrong one must not, though on a sparse or nearly
        # symmetric target it may be hardly worse.
        wrong = [scout] if flaw(scene, scout) else poses.found
        typical = float(np.median([error(candidate) for candidate in wrong]))
        tolerance = max(min(OF_RIGHT * scene.resolution**2, OF_WRONG * typical), 1e-12)
    best, certificate = go_icp(
        sample,
        field,
        scout.pose,
        schedule,
        share=share,
        tolerance=tolerance,
        time_limit=deadline - time.monotonic(),
        observe=observe,
    )
    poses.follow(best, MIDDLE)

    chosen = poses.best()
    if chosen.score < CLEARLY * near.score and not flaw(scene, near):
        chosen = near
    # The least error may belong to a pose that has slid. The bounds say nothing for another one.
    if scene.distinct(chosen.pose, best.pose):
        covered = error(chosen) - certificate.lower_bound <= tolerance
        certificate = replace(certificate, certified=certificate.certified and covered)
    return [chosen, *(other for other in poses.found if other is not chosen)], certificate


def _scout(
    scene: Scene,
    poses: Candidates,
    field: Field,
    rotation: np.ndarray,
    schedule: Schedule,
    deadline: float,
) -> None:
    """Local searches from the 24 rotations of a cube, each with a searched translation.

    Later rounds rotate the best pose in those 24 ways about the target's own axes, which gives the
    poses that a near symmetry confuses it with.
    """
    most = Trim(MOST_SHARE, MOST_SHARE)
    space = Space(field, scene.source.sample.points[:SCOUT_POINTS], most)
    axes = scene.target.axes()
    symmetries = axes @ Rotation.create_group("O").as_matrix() @ axes.T
    record = 0.0
    while True:
        for rotated in symmetries @ rotation:
            if time.monotonic() > deadline:
                return
            _, placed = space.place(rotated, SCOUT_BUDGET)
            poses.follow(scene.descend(placed, schedule, most), MIDDLE)
            poses.follow(scene.expand(Pose(rotated, np.zeros(3)), schedule, LONG), MIDDLE)
        poses.slide(poses.best().pose, loose_directions(scene))
        best = poses.best()
        if best.score <= SCOUT_GAIN * record:
            return
        rotation, record = best.pose.rotation, best.score
