"""Go-ICP: the outer branch and bound, over rotations, with ICP for its upper bounds.

Unlike the original's, the grid of distances errs only on the low side, so the bounds hold exactly.
"""

import heapq
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from re_dist.core.schedule import Schedule
from re_dist.registration.bounds import Field, rotation_slack, search_translations
from re_dist.registration.icp import Alignment, icp
from re_dist.registration.nearest import match, no_guesses
from re_dist.registration.pose import Pose, rotation_about
from re_dist.registration.trim import Trim

# The most evaluations in one search of translations. The clock is read between searches.
MAX_BUDGET = 1 << 17
# The same at depth 0. More give tighter bounds and better starts, and make each cube slower.
BOUND_BUDGET, PLACE_BUDGET = 32, 64
EXACT_CELLS = 2  # of slack, below which bounds ask the tree; more prune sooner, at dearer look-ups

Vector = tuple[float, ...]


@dataclass(frozen=True)
class Certificate:
    """What the global search proved about its own measure of error.

    That measure is the mean squared distance to the target's voxels, over the closest `share` of
    the search's `points`.

    Attributes:
        certified: Whether the gap closed to `tolerance` in time, against a bound above 0. A bound
            of 0 holds for any two clouds, so a right pose that is found at once is not certified.
        gap: `error` less `lower_bound`.
        tolerance: The gap at which the search ends.
        error: The least error that the search reached.
        lower_bound: No rigid pose has less error than this.
        share: The share of the points that count in the error.
        points: The number of points that the search moved.
        cubes: The number of cubes of rotations that it looked at.
    """

    certified: bool
    gap: float
    tolerance: float
    error: float
    lower_bound: float
    share: float
    points: int
    cubes: int

    @property
    def timed_out(self) -> bool:
        """Whether the time limit ended the search."""
        return not self.certified and self.gap > self.tolerance


def go_icp(
    points: np.ndarray,
    field: Field,
    start: Pose,
    schedule: Schedule,
    *,
    share: float,
    tolerance: float,
    time_limit: float,
    observe: Callable[[int, float, float], None] | None = None,
) -> tuple[Alignment, Certificate]:
    """The best pose of `points`, (n, 3), to within `tolerance`.

    `observe` is told the cubes seen, the best error and the lower bound, before each split.
    """
    deadline = time.monotonic() + time_limit
    trim = Trim(share, share)
    space, target = Space(field, points, trim), field.tree
    best = icp(points, target, start, schedule, trim)
    unmoved = match(target, start.apply(points), no_guesses(len(points)))
    if trim.select(unmoved)[1] < best.error:  # expansion left a start that was better
        best = icp(points, target, start, (), trim)
    # A cube is its bound, its depth, the error near its centre, and that centre.
    queue: list[tuple[float, int, float, Vector]] = [(0.0, 0, 0.0, (0.0, 0.0, 0.0))]
    cubes = 0
    while queue[0][0] < best.error - tolerance and time.monotonic() < deadline:
        bound, depth, _, middle = queue[0]
        if observe is not None:
            observe(cubes, best.error, bound)
        children, starts = [], []
        for child in _split(middle, depth):
            cutoff = best.error - tolerance
            lower = max(bound, space.lower_bound(child, depth + 1, cutoff))
            estimate = math.inf
            if lower < cutoff:
                estimate, pose = space.place(
                    rotation_about(np.array(child)), PLACE_BUDGET * 2**depth
                )
                starts.append((estimate, pose))
            children.append((lower, depth + 1, estimate, child))
            cubes += 1
            if time.monotonic() > deadline:
                break
        else:  # a cube that was left half split stays in the queue, so that its bound still counts
            heapq.heappop(queue)
            for cube in children:
                heapq.heappush(queue, cube)
        # Go-ICP runs ICP only from a centre that beats the best pose, and behind a good local
        # minimum none does until the cubes are tiny. So each split's best centre gets a run too.
        for rank, (estimate, pose) in enumerate(sorted(starts, key=lambda pair: pair[0])):
            if best.error - queue[0][0] > tolerance and (rank == 0 or estimate < best.error):
                trial = icp(points, target, pose, schedule, trim)
                best = trial if trial.error < best.error else best
    lower = min(queue[0][0], best.error)
    return best, Certificate(
        certified=lower > 0 and lower >= best.error - tolerance,
        gap=best.error - lower,
        tolerance=tolerance,
        error=best.error,
        lower_bound=lower,
        share=share,
        points=len(points),
        cubes=cubes,
    )


class Space:
    """All poses of `points`, (n, 3), of which the closest share of `trim` counts.

    A cube of rotation vectors at `depth` has sides of 2π / 2**depth.
    """

    def __init__(self, field: Field, points: np.ndarray, trim: Trim) -> None:
        keep, _ = trim.counts(len(points))
        self._centre = points.mean(axis=0)
        self._field, self._points, self._keep = field, points - self._centre, keep
        self._norms = np.linalg.norm(self._points, axis=1)
        # At an optimum the kept points' mean is that of their matches, so it is in the target's
        # box. The mean of all the points is off it by no more than the trimmed ones can pull.
        pull = np.sort(self._norms)[keep:].sum() / keep
        self._box = field.tree.boxes[1].reshape(2, 3) + np.array([[-pull], [pull]])

    def lower_bound(self, middle: Vector, depth: int, cutoff: float) -> float:
        """A floor under the error of any optimum in this cube. Work stops at `cutoff`."""
        slack = rotation_slack(math.pi / 2**depth) * self._norms
        exact = bool(slack.mean() < EXACT_CELLS * self._field.cell)
        rotation = rotation_about(np.array(middle))
        return self._search(rotation, slack, cutoff, exact, BOUND_BUDGET * 4**depth)[0]

    def place(self, rotation: np.ndarray, budget: int) -> tuple[float, Pose]:
        """A floor under the error of a good pose with this rotation, and that pose."""
        return self._search(rotation, 0 * self._norms, math.inf, False, budget)[1:]

    def _search(
        self, rotation: np.ndarray, slack: np.ndarray, cutoff: float, exact: bool, budget: int
    ) -> tuple[float, float, Pose]:
        rotated, budget = self._points @ rotation.T, min(budget, MAX_BUDGET)
        lower, value, translation = search_translations(
            self._field, rotated, slack, self._keep, self._box, cutoff, exact, budget
        )
        return lower, value, Pose(rotation, translation - rotation @ self._centre)


def _split(middle: Vector, depth: int) -> Iterator[Vector]:
    """The centres of those eighths of a cube that touch the ball of radius π: all SO(3)."""
    half = math.pi / 2 ** (depth + 1)
    for child in product(*((value - half, value + half) for value in middle)):
        if math.hypot(*(max(abs(value) - half, 0.0) for value in child)) <= math.pi:
            yield child
