"""The search for the right basin, on a sample of the source: local or global."""

import math
import time
from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

from re_dist.core.schedule import Schedule
from re_dist.registration.bounds import Field, build_field
from re_dist.registration.goicp import Certificate, Space, go_icp
from re_dist.registration.icp import Alignment, icp
from re_dist.registration.pose import Pose
from re_dist.registration.scene import Scene
from re_dist.registration.trim import EAGER, ESTIMATED, KEEP_ALL, Trim

LOCAL_POINTS = 1_000  # more rank the local minima more surely, and take longer
GLOBAL_POINTS = 500  # the same for Go-ICP, whose every bound visits them all
# A scout searches its translation with this many points and evaluations.
SCOUT_POINTS, SCOUT_BUDGET = 100, 4_000
PARTIAL = 0.75  # kept share up to which near poses are preferred; higher trusts the start more
RIVAL = 3.0  # times the lowest error that a nearer pose may have; higher trusts the start more
AS_NEAR = 1.2  # times the shortest way from the start; higher lets the error decide more often
ROUGH_TOL = 3e-3  # of a run that is settled afterwards; lower hands over a closer pose, later
WHOLE = 0.99  # overlap that ends the scouting; lower is quicker, and may miss a near symmetry
SCOUT_GAIN = 0.8  # of the last error, to earn another round; higher scouts for longer
# Unless the overlap is given, Go-ICP counts a share of the points between these.
LEAST_SHARE, MOST_SHARE = 0.7, 0.9
SHARE_MARGIN = 0.1  # below the overlap seen; wider is safer if that is wrong, and proves less
# The tolerance's limits, of a right and a wrong pose's error. Higher ends sooner, and proves less.
OF_RIGHT, OF_WRONG = 1.2, 0.8

Chain = list[Alignment]
"""Runs, each of which starts where the one before it ended."""


def search_locally(scene: Scene, starts: list[Pose], schedule: Schedule) -> Chain:
    """The runs that led to the lowest error.

    No one trim suits all scans. Keeping every point has the widest basin, but slides a partial scan
    to the middle of its target; shedding points early holds a close start, and little else.
    """
    sample, tree = scene.source[:LOCAL_POINTS], scene.target.tree
    if not schedule or (scene.trim == KEEP_ALL and not scene.polished):
        chains = [[icp(sample, tree, start, schedule, scene.trim)] for start in starts]
        return min(chains, key=_error)
    trims = [KEEP_ALL] if scene.trim == KEEP_ALL else [KEEP_ALL, ESTIMATED, EAGER]
    chains = []
    for start in starts:
        chains.append([scene.settle(sample, start)])  # expansion may leave a start that was right
        chains += [_descend(scene, sample, start, schedule, trim) for trim in trims]
    best = min(chains, key=_error)
    if best[-1].kept.mean() > PARTIAL:
        return best
    # Two halves of a corridor fit as well, and overlap more, when pushed into each other. So where
    # the scans only partly overlap, a slightly lower error is no reason to go far from the start.
    rivals = [chain for chain in chains if _error(chain) <= RIVAL * _error(best)]
    home = starts[0].apply(sample)
    ways = [np.linalg.norm(chain[-1].pose.apply(sample) - home, axis=1).mean() for chain in rivals]
    return min(
        (c for c, way in zip(rivals, ways, strict=True) if way <= AS_NEAR * min(ways)), key=_error
    )


def search_globally(
    scene: Scene,
    start: Pose,
    schedule: Schedule,
    tolerance: float | None,
    time_limit: float,
    observe: Callable[[int, float, float], None],
) -> tuple[Chain, Certificate]:
    """Go-ICP, after scouts have shown what to ask of it.

    Too low a share would certify a room that is back to front, as most of its walls still fit. Too
    loose a tolerance would certify any local minimum.
    """
    deadline = time.monotonic() + time_limit
    sample, field = scene.source[:GLOBAL_POINTS], build_field(scene.target.tree)
    scouts = _scout(scene, field, sample, start, schedule, deadline)
    scout = min(scouts, key=_error)

    share = scene.trim.least
    if scene.trim == ESTIMATED:
        overlap = np.mean(scout[-1].squares <= scene.reach**2)
        share = round(float(np.clip(overlap - SHARE_MARGIN, LEAST_SHARE, MOST_SHARE)), 2)
    errors = [Trim(share, share).select(chain[-1].squares)[1] for chain in (scout, *scouts)]
    if tolerance is None:
        # A right pose should end the search. A wrong one must not, though on a sparse or nearly
        # symmetric target it may be hardly worse.
        wrong = errors[0] if scene.flaw(scout[-1].pose) else float(np.median(errors))
        tolerance = max(min(OF_RIGHT * scene.resolution**2, OF_WRONG * wrong), 1e-12)
    best, certificate = go_icp(
        sample,
        field,
        scout[-1].pose,
        schedule,
        share=share,
        tolerance=tolerance,
        time_limit=deadline - time.monotonic(),
        observe=observe,
    )
    chain = [best, scene.settle(sample, best.pose)]
    # The scout's pose fits better where the scans overlap by less than the share. A certificate
    # covers it only if it too is within the tolerance of the lower bound.
    if not certificate.certified or errors[0] - certificate.lower_bound <= tolerance:
        chain = min(chain, scout, key=_error)
    return chain, certificate


def _scout(
    scene: Scene, field: Field, sample: np.ndarray, start: Pose, schedule: Schedule, deadline: float
) -> list[Chain]:
    """Local searches from the 24 rotations of a cube, each with a searched translation.

    Later rounds turn the best pose in those 24 ways about the target's own axes, which gives the
    poses that a near symmetry confuses it with.
    """
    space = Space(field, sample[:SCOUT_POINTS], Trim(MOST_SHARE, MOST_SHARE))
    axes = scene.target.axes()
    turns = axes @ Rotation.create_group("O").as_matrix() @ axes.T
    chains = [_descend(scene, sample, start, schedule, ESTIMATED)]
    rotation, record = start.rotation, math.inf
    while True:
        for turned in turns @ rotation:
            if time.monotonic() > deadline:
                return chains
            _, placed = space.place(turned, SCOUT_BUDGET)
            chains.append(_descend(scene, sample, placed, schedule, Trim(MOST_SHARE, MOST_SHARE)))
            if record == math.inf:
                centred = Pose(turned, np.zeros(3))
                chains.append(_descend(scene, sample, centred, schedule, ESTIMATED))
        best = min(chains, key=_error)[-1]
        whole = np.mean(best.squares <= scene.reach**2) > WHOLE and not scene.flaw(best.pose)
        if whole or not best.error < SCOUT_GAIN * record:
            return chains
        rotation, record = best.pose.rotation, best.error


def _descend(
    scene: Scene, sample: np.ndarray, start: Pose, schedule: Schedule, trim: Trim
) -> Chain:
    first = icp(sample, scene.target.tree, start, schedule, trim, tol=ROUGH_TOL)
    return [first, scene.settle(sample, first.pose)]


def _error(chain: Chain) -> float:
    return chain[-1].error
