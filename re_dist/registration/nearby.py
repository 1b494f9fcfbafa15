"""The search from a starting pose: refine it, expand it in several ways, and choose."""

from itertools import product

import numpy as np

from re_dist.core.schedule import Schedule
from re_dist.registration.agreement import GOOD
from re_dist.registration.choice import DISTINCT_ANGLE, choose, rank
from re_dist.registration.icp import IcpResult, icp
from re_dist.registration.planes import NORMAL, TRUST
from re_dist.registration.pose import Pose
from re_dist.registration.scene import Candidate, Scene
from re_dist.registration.trim import KEEP_ALL
from re_dist.registration.votes import headings, slides

# Match radii, as shares of the source's. A short one holds a close start, and a long one mends
# a rough one.
SHORT, MIDDLE, LONG = 0.04, 0.15, 0.5
ROTATIONS, SLIDES = 2, 4  # peaks of each vote that are tried; more find more poses, and take longer
MOST_SLID = 4  # poses that are slid; the same
# While no pose scores LOST, this many more rotations are tried about each axis. Higher is slower.
LOST, MORE_ROTATIONS = 0.5, 4
SAME = 0.5  # spacings between two poses that are judged as one
SURE = 0.65  # a score that ends the search, if the first two runs agree; lower is quicker
LOOK_ALIKE = 0.5  # of the highest vote, for a shift to be tried then; lower finds more rivals
REPEAT = 0.7  # of the leading pose's score, for a look-alike; lower follows more false repeats
SAME_ANGLE = 0.02  # radians between a pose and its look-alike; wider gives a less exact line
REPEATS = 12  # peaks that are tried along that line; more mend worse starts, and take longer
PARALLEL = 0.95  # cosine between two ways to slide, above which only one is tried
PLAIN_POINTS = 1_000  # for textbook ICP; more end nearer the full clouds' minimum, and are slower


class Candidates:
    """The distinct poses found so far. The first of `starts` is the user's."""

    def __init__(self, scene: Scene, starts: list[Pose]) -> None:
        self._scene, self._starts = scene, starts
        self.found: list[Candidate] = []

    def add(self, pose: Pose, radius: float, *before: IcpResult) -> None:
        """Settle a pose, which the runs `before` led to."""
        scene = self._scene
        run = scene.settle(pose, radius)
        if all(
            scene.distance(run.pose, old.pose) > SAME * scene.target.spacing for old in self.found
        ):
            self.found.append(scene.judge(*before, run))

    def follow(self, coarse: IcpResult, radius: float) -> None:
        self.add(coarse.pose, radius, coarse)

    def rotate(self, start: Pose, count: int, about: int = 0) -> None:
        """At the place of `start`, try rotations of the leading pose, which has found the tilt."""
        scene, level = self._scene, Pose(self.ranked()[0].pose.rotation, start.translation)
        for rotated in headings(scene.source.sample, scene.target, level, count, about):
            self.add(rotated, LONG)

    def slide(
        self, pose: Pose, ways: list[np.ndarray], count: int = SLIDES, least: float = 0.0
    ) -> None:
        """Try `pose` at `count` other places along each of `ways`, most of all near the start.

        With `least`, only the places that get that share of the highest vote are tried.
        """
        scene = self._scene
        # The user's start always counts: a pose that has slid a long way is nearer to the other.
        nearest = min(self._starts, key=lambda start: scene.distance(pose, start))
        starts = [nearest] if nearest is self._starts[0] else [self._starts[0], nearest]
        for way, start in product(ways, starts):
            back = way @ (start.translation - pose.translation)
            home = Pose(pose.rotation, pose.translation + back * way)
            peaks = slides(scene.source.sample, scene.target, home, way, count, least)
            for slid in peaks if least else [home, *peaks]:
                if all(scene.distance(slid, old.pose) > scene.target.spacing for old in self.found):
                    self.add(slid, scene.target.spacing)

    def conclude(self) -> list[Candidate]:
        """Try the other repeats of the leading pose, and put the chosen one first."""
        leading, *others = self.ranked()
        if (way := _repeats_along(self._scene, leading, others)) is not None:
            self.slide(leading.pose, [way], REPEATS)
        return choose(self._scene, self.found, self._starts[0])

    def best(self) -> Candidate:
        return max(self.found, key=lambda candidate: candidate.score)

    def ranked(self) -> list[Candidate]:
        return rank(self._scene, self.found, self._starts[0])


def search_locally(scene: Scene, starts: list[Pose], schedule: Schedule) -> list[Candidate]:
    """The poses found, with the chosen one first."""
    poses, ways = Candidates(scene, starts), loose_directions(scene)
    for start in starts:
        poses.add(start, SHORT)
        poses.follow(scene.expand(start, schedule, MIDDLE), MIDDLE / 2)
        if scene.polished and len(poses.found) == 1 and poses.best().score > SURE:
            # Only a look-alike is still to be feared.
            poses.slide(poses.best().pose, ways[:1], least=LOOK_ALIKE)
            return poses.conclude()
        poses.add(start, MIDDLE)
        poses.follow(scene.expand(start, schedule, LONG), MIDDLE / 2)
        poses.follow(scene.descend(start, schedule, KEEP_ALL), MIDDLE)
        poses.rotate(start, ROTATIONS)
    if scene.polished and poses.best().score < LOST:
        # The largest face may be a wall and not the ground, or the right rotation a lesser peak.
        for about in range(3):
            poses.rotate(starts[0], MORE_ROTATIONS, about)
    slid: list[Pose] = []
    while len(slid) < MOST_SLID and (pose := _next_to_slide(poses, slid)):
        slid.append(pose)
        poses.slide(pose, ways)
    return poses.conclude()


def _next_to_slide(poses: Candidates, slid: list[Pose]) -> Pose | None:
    """The chosen pose, the best, and while that is not good the first at each other rotation."""
    ranked, best = poses.ranked(), poses.best()
    for candidate in (ranked[0], best):
        if not any(candidate.pose is pose for pose in slid):
            return candidate.pose
    rotated = (
        c.pose for c in ranked if all(c.pose.angle_to(pose) > DISTINCT_ANGLE for pose in slid)
    )
    return next(rotated, None) if best.score < GOOD else None


def _repeats_along(scene: Scene, leading: Candidate, others: list[Candidate]) -> np.ndarray | None:
    """The unit way from the leading pose to its best look-alike, if it has one.

    That is the very line on which steps or piers repeat. The shape of a cloud only hints at it.
    """
    alike = [
        other
        for other in others
        if other.score > REPEAT * leading.score
        and other.pose.angle_to(leading.pose) < SAME_ANGLE
        and scene.distinct(other.pose, leading.pose)
    ]
    if not alike:
        return None
    way = max(alike, key=lambda other: other.score).pose.translation - leading.pose.translation
    return way / np.linalg.norm(way)


def search_plainly(scene: Scene, starts: list[Pose], schedule: Schedule) -> list[Candidate]:
    """One point-to-point run from each start, as in the paper. The lowest error wins."""
    points, tree = scene.source.sample.points[:PLAIN_POINTS], scene.target.tree
    runs = [icp(points, tree, start, schedule, scene.trim) for start in starts]
    return [scene.judge(min(runs, key=lambda run: run.error))]


def loose_directions(scene: Scene) -> list[np.ndarray]:
    """The way that the target is longest, and the two that the fewest of its faces look."""
    planes, points = scene.target.planes, scene.target.tree.points
    normals, centred = planes[:, NORMAL] * planes[:, [TRUST]], points - points.mean(axis=0)
    weakest = np.linalg.eigh(normals.T @ normals)[1].T[:2].copy()
    longest = np.linalg.eigh(centred.T @ centred)[1][:, 2].copy()
    # Where both agree the normals give the truer line, as a cut across a corridor tilts its length.
    along = np.abs(weakest @ longest)
    return [*weakest[np.argsort(-along)]] if along.max() > PARALLEL else [longest, *weakest]
