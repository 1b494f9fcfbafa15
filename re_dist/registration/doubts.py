"""The reasons not to trust a pose."""

from re_dist.registration.goicp import Certificate
from re_dist.registration.pose import Pose
from re_dist.registration.scene import Scene
from re_dist.registration.surface import on_a_line


def find_doubts(scene: Scene, pose: Pose, certificate: Certificate | None) -> tuple[str, ...]:
    doubts = [
        f"the {name} points lie on a line, so the rotation about that line is arbitrary"
        for name, points in (("source", scene.source), ("target", scene.target.tree.points))
        if on_a_line(points)
    ]
    if flaw := scene.flaw(pose):
        remedy = "--init or --global" if certificate is None else "another --overlap"
        doubts.append(
            f"the fit is poor: {flaw}; check that both scans show one thing in one unit, "
            f"or try {remedy}"
        )
    if certificate is not None and not certificate.certified:
        doubts.append(
            f"the global search reached its time limit, so the pose is not certified (gap "
            f"{certificate.gap:.3g}, tolerance {certificate.tolerance:.3g}); raise --time-limit or "
            f"--tolerance, or lower --overlap if the scans share under {certificate.share:.0%}"
        )
    return tuple(doubts)
