"""Which of the poses found to return."""

from dataclasses import replace

from re_dist.registration.agreement import GOOD, POOR, agreement
from re_dist.registration.pose import Pose
from re_dist.registration.scene import Candidate, Scene

# A pose must fit 2**START_BIAS times better to be twice as far from the start, for distances beyond
# HOME source radii. Higher trusts the start more.
START_BIAS, HOME = 0.6, 0.1
# The first MOST poses with CLOSE times the best score get a closer look, with PROBES points of each
# cloud. More of any is surer, and slower.
MOST, CLOSE, PROBES = 12, 0.6, 5_000
# Twice the conflicts then cost a factor of 2**STRICTNESS, above FEW for each point that agrees.
# Stricter tells more repeats apart, and favours poses where the scans hardly meet.
STRICTNESS, FEW = 0.2, 0.003
DISTINCT_ANGLE = (
    0.2  # radians from which two rotations are tried and judged apart; lower tries more
)


def rank(scene: Scene, found: list[Candidate], start: Pose) -> list[Candidate]:
    """Steps and piers repeat, so a pose far from the start has to be clearly better."""
    return _sorted([replace(c, merit=c.score / _remoteness(scene, c.pose, start)) for c in found])


def choose(scene: Scene, found: list[Candidate], start: Pose) -> list[Candidate]:
    """The poses that came close, with the chosen one first.

    One step further up a staircase, all agrees but the one box that was left on it. The search's
    few probes miss such a thing, and the score hardly feels it.
    """
    ranked, best = rank(scene, found, start), max(candidate.score for candidate in found)
    close = [each for each in ranked if each is ranked[0] or each.score > CLOSE * best][:MOST]
    if len(close) == 1 or not scene.polished:
        return ranked
    return _sorted([_examined(scene, candidate, start) for candidate in close])


def _examined(scene: Scene, candidate: Candidate, start: Pose) -> Candidate:
    met = agreement(scene.source, scene.target, candidate.pose, PROBES)
    cost = (1 + met.conflicts / FEW) ** STRICTNESS * _remoteness(scene, candidate.pose, start)
    return replace(candidate, score=met.score, merit=met.score / cost)


def _remoteness(scene: Scene, pose: Pose, start: Pose) -> float:
    return (scene.distance(pose, start) + HOME) ** START_BIAS


def _sorted(found: list[Candidate]) -> list[Candidate]:
    """By merit, of which a hopeless pose has none.

    A poor pose is hopeless beside a good one, or if nothing fits at its rotation. Otherwise it may
    be right, as when two sweeps of a corridor hardly share a face that holds them along it.
    """
    sound = [candidate for candidate in found if candidate.score >= POOR]
    any_good = any(candidate.score > GOOD for candidate in sound)

    def hopeful(candidate: Candidate) -> bool:
        return candidate.score >= POOR or (
            not any_good
            and any(candidate.pose.angle_to(other.pose) < DISTINCT_ANGLE for other in sound)
        )

    if sound:
        found = [each if hopeful(each) else replace(each, merit=0.0) for each in found]
    return sorted(found, key=lambda candidate: (candidate.merit, candidate.score), reverse=True)
