"""Two clouds thinned for the search, and the poses that it finds for them."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from re_dist.core.schedule import Schedule
from re_dist.registration.agreement import agreement
from re_dist.registration.icp import IcpResult, icp
from re_dist.registration.nearest import match, no_guesses
from re_dist.registration.polish import grip_for, polish
from re_dist.registration.pose import Pose
from re_dist.registration.settings import Settings
from re_dist.registration.surface import Surface
from re_dist.registration.thinning import surfaces
from re_dist.registration.trim import ESTIMATED, KEEP_ALL, ROUNDING, Trim

# Source points for a coarse run, and for one that settles. More are surer, and slower.
COARSE_POINTS, FINE_POINTS = 250, 600
COARSE_TOL, COARSE_STEPS = 1e-2, 10  # end a coarse run; stricter hands over a closer pose, later
FINE_TOL = 1e-3  # from point to point; lower ends nearer the minimum, in more steps
ERROR_POWER = 0.3  # makes a score of a point-to-point error; higher lets a lower error win sooner
LARGER = 1.4  # times the other cloud's area, from which one is a whole and the other a part
MARKS = 100  # source points that measure the distance between two poses
RADIUS = 3  # resolutions; farther counts more of the true overlap, and more that is only near


@dataclass(frozen=True)
class Candidate:
    """A pose, how well it fits, and the `runs` that led to it, one after another.

    A pose that was compared with others from the same start also has a `merit`. See `choice`.
    """

    pose: Pose
    score: float
    runs: tuple[IcpResult, ...]
    merit: float | None = None

    def inverse(self) -> "Candidate":
        return replace(self, pose=self.pose.inverse())


@dataclass(frozen=True)
class Scene:
    """`polished` says whether poses are settled and judged by the surfaces, or point to point."""

    source: Surface
    target: Surface
    trim: Trim
    polished: bool

    @classmethod
    def of(
        cls, source: np.ndarray, target: np.ndarray, settings: Settings, detail: int = 1
    ) -> Self:
        trim = ESTIMATED if settings.overlap is None else Trim(settings.overlap, settings.overlap)
        rng = np.random.default_rng(settings.seed)
        moving, fixed = surfaces([source, target], rng, trim != KEEP_ALL, detail)
        wanted = settings.polish and settings.steps > 0
        return cls(moving, fixed, trim, wanted and moving.has_relief and fixed.has_relief)

    def swapped(self) -> Self:
        return replace(self, source=self.target, target=self.source)

    @property
    def source_is_larger(self) -> bool:
        return bool(self.source.area > LARGER * self.target.area)

    @property
    def noise(self) -> float:
        return math.hypot(self.source.noise, self.target.noise)

    @property
    def resolution(self) -> float:
        """The root mean square distance to the target's voxels that a right pose leaves."""
        return math.hypot(self.target.spacing, self.noise)

    @property
    def radius(self) -> float:
        """A source point this near a target point is on the target."""
        return RADIUS * self.resolution

    @property
    def grip(self) -> float:
        return grip_for(self.noise, self.target.spacing)

    def distance(self, pose: Pose, other: Pose) -> float:
        """How far the source's points are, on average, between two poses."""
        marks = self.source.sample.points[:MARKS]
        ways = pose.apply(marks) - other.apply(marks)
        return float(np.sqrt(np.einsum("ij,ij->i", ways, ways)).mean())

    def distinct(self, pose: Pose, other: Pose) -> bool:
        """Whether two poses are different answers, and not one answer found twice."""
        return self.distance(pose, other) > self.radius

    def descend(self, pose: Pose, schedule: Schedule, trim: Trim) -> IcpResult:
        """A coarse run from point to point."""
        points, tree = self.source.sample.points[:COARSE_POINTS], self.target.tree
        return icp(points, tree, pose, schedule, trim, max_plain=COARSE_STEPS, tol=COARSE_TOL)

    def expand(self, pose: Pose, schedule: Schedule, radius: float) -> IcpResult:
        """A coarse run that heeds only the matches within about `radius`."""
        if not self.polished:
            return self.descend(pose, schedule, self.trim)
        sample, target = self.source.sample[:COARSE_POINTS], self.target
        return polish(
            sample,
            target.tree,
            target.planes,
            pose,
            self.grip,
            radius=radius,
            schedule=schedule,
            max_plain=0,
        )

    def settle(self, pose: Pose, radius: float) -> IcpResult:
        """The minimum within about `radius` of a pose, with no expansion."""
        sample, target = self.source.sample[:FINE_POINTS], self.target
        if not self.polished:
            return icp(sample.points, target.tree, pose, (), self.trim, tol=FINE_TOL)
        return polish(sample, target.tree, target.planes, pose, self.grip, radius=radius)

    def judge(self, *runs: IcpResult) -> Candidate:
        pose = runs[-1].pose
        if self.polished:
            return Candidate(pose, agreement(self.source, self.target, pose).score, runs)
        moved = pose.apply(self.source.sample.points[:FINE_POINTS])
        _, error = self.trim.select(match(self.target.tree, moved, no_guesses(len(moved))))
        return Candidate(pose, (self.resolution**2 / (error + ROUNDING)) ** ERROR_POWER, runs)
