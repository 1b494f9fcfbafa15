"""Two clouds thinned for the search, with what they say about a good fit."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from re_dist.registration.icp import Alignment, icp
from re_dist.registration.nearest import match
from re_dist.registration.polish import grip_for, polish
from re_dist.registration.pose import Pose, rotation_about
from re_dist.registration.settings import Settings
from re_dist.registration.surface import Grain, Surface, thin, without_strays
from re_dist.registration.trim import ESTIMATED, KEEP_ALL, ROUNDING, Trim

THINNED_POINTS = 20_000  # of each cloud; more keep finer detail for the search, and slow it
PROBES = 2_000  # points that judge a fit; more are surer, and slower
LEAST_OVERLAP = 0.2  # higher warns of more wrong poses, and of more right ones
# A right pose leaves its upper quartile about as far off the surface as the noise: this is twice.
MOST_APART = 2.2
LEAST_NOISE = 0.2  # of the spacing; higher forgives curved surfaces, and near misses too
LIKE_CHANCE = 0.8  # of a turned source's distances; lower doubts more fits, right or wrong
REACH = 3  # resolutions; farther counts more of the true overlap, and more that is only near
EASE = 0.6  # see `polish`; nearer 1 recovers from rougher poses, in more steps
SETTLE_TOL, FINISH_TOL = 1e-3, 1e-4  # lower ends nearer the minimum, in more steps
ICP_STEPS = 5  # for each step of a polish, as point to point converges more slowly


@dataclass(frozen=True)
class Scene:
    """`source`: (n, 3), in random order, so that its first rows are a sample.

    `spacing` is the target's, and `noise` the scatter of both clouds across their surface.
    `sizes` is the source's area over the target's. `polished` says whether a pose is settled
    against that surface, or point to point.
    """

    source: np.ndarray
    target: Surface
    spacing: float
    noise: float
    sizes: float
    trim: Trim
    polished: bool

    @classmethod
    def of(cls, source: np.ndarray, target: np.ndarray, settings: Settings) -> Self:
        trim = ESTIMATED if settings.overlap is None else Trim(settings.overlap, settings.overlap)
        rng = np.random.default_rng(settings.seed)
        source, target = (thin(cloud, THINNED_POINTS, rng) for cloud in (source, target))
        if trim != KEEP_ALL:
            source, target = without_strays(source), without_strays(target)
        moving, fixed = Grain.of(source), Grain.of(target)
        return cls(
            source,
            Surface.through(target),
            spacing=fixed.spacing,
            noise=math.hypot(moving.thickness, fixed.thickness),
            sizes=moving.area / (fixed.area + ROUNDING),
            trim=trim,
            polished=settings.polish and settings.steps > 0,
        )

    @property
    def resolution(self) -> float:
        """The root mean square distance to the target that a right pose leaves."""
        return math.hypot(self.spacing, self.noise)

    @property
    def reach(self) -> float:
        """A source point this near a target point is on the target."""
        return REACH * self.resolution

    def settle(self, points: np.ndarray, pose: Pose) -> Alignment:
        """The minimum near a rough pose. Its error ranks it among others of the same `points`."""
        if not self.polished:
            return icp(points, self.target.tree, pose, (), self.trim, tol=SETTLE_TOL)
        return polish(points, self.target, pose, self.trim, self._grip, ease=EASE)

    def finish(self, points: np.ndarray, pose: Pose, steps: int) -> Alignment:
        """The minimum at a pose that is all but there."""
        if not self.polished:
            tree = self.target.tree
            return icp(points, tree, pose, (), self.trim, max_plain=ICP_STEPS * steps)
        target, grip = self.target, self._grip
        return polish(points, target, pose, self.trim, grip, max_plain=steps, tol=FINISH_TOL)

    def flaw(self, pose: Pose) -> str | None:
        """What is wrong with a fit. Where scans meet, a right pose has them coincide, not cross."""
        target, sample = self.target, self.source[:PROBES]
        moved = pose.apply(sample)
        found = np.zeros(len(moved), np.int64)
        distances = np.sqrt(match(target.tree, moved, found))
        overlap = np.mean(distances <= self.reach)
        if overlap < LEAST_OVERLAP:
            return f"only {overlap:.0%} of the source is on the target"
        across = ((target.tree.points[found] - moved) * target.normals[found]).sum(axis=1)
        noise = np.maximum(
            target.roughness[found], math.hypot(self.noise, LEAST_NOISE * self.spacing)
        )
        excess = np.quantile((np.abs(across) / noise)[distances <= 2 * self.reach], 0.75)
        if excess > MOST_APART:
            return (
                f"where the scans meet, they are {excess:.1f} times farther apart than their noise"
            )
        # In a solid cloud, or one too sparse for the source, every pose finds points nearby.
        turns = (pose.turned(rotation_about(a), moved.mean(axis=0)) for a in np.eye(3) * np.pi / 4)
        chance = [match(target.tree, turn.apply(sample), found) for turn in turns]
        by_chance = np.quantile(np.sqrt(chance), overlap / 2, axis=1).max()
        if np.quantile(distances, overlap / 2) > LIKE_CHANCE * by_chance:
            return "the source fits about as well when it is turned by 45 degrees"
        return None

    @property
    def _grip(self) -> float:
        return grip_for(self.noise, self.spacing)
