"""Further starts, for where a floor or walls fit at many poses.

They bring ICP to the right tilt, and then let it stop anywhere along them. So the other faces vote
for the rotations and the shifts that would bring them onto one another.
"""

import numpy as np

from re_dist.native import Matrix, Out, Vector, reordered_kernel
from re_dist.registration.planes import NORMAL, SPACING, TRUST
from re_dist.registration.pose import Pose, rotation_about
from re_dist.registration.surface import Patches, Surface

VOTERS, FACES = 300, 4_000  # source and target points; more find smaller faces, and take longer
HEADINGS = 60  # in 180 degrees; more tell closer walls apart, and heed noise more
ALONG = 0.4  # least cosine between a voter's normal and the way; lower lets slanted faces vote
ALIKE = 0.8  # least cosine between two normals that vote together; lower suits rougher scans
NEARER = 3  # times as many votes are needed at the far end; higher trusts the start more
FARTHEST = 1.5  # source radii; farther mends worse starts, and finds more look-alikes


def slides(
    source: Patches, target: Surface, pose: Pose, way: np.ndarray, count: int, least: float = 0.0
) -> list[Pose]:
    """Up to `count` shifts of `pose` along the unit vector `way`, the best supported first.

    Each has at least the share `least` of the highest vote.
    """
    voters = _facing(source, way @ pose.rotation)[:VOTERS]
    faces = _facing(target.sample[:FACES], way)
    width = max(target.spacing, FARTHEST / 1_000) / 2
    middle = int(FARTHEST / width) + 1
    votes, normals = np.zeros(2 * middle + 1), voters.planes[:, NORMAL] @ pose.rotation.T
    _vote(pose.apply(voters.points), normals, faces.points, faces.planes, way, width, votes)
    return [
        Pose(pose.rotation, pose.translation + k * width * way) for k in _peaks(votes, count, least)
    ]


def headings(
    source: Patches, target: Surface, pose: Pose, count: int, about: int = 0
) -> list[Pose]:
    """`pose` rotated in up to `count` ways about one of the target's three axes.

    The first is the normal of its largest face.
    """
    axes = np.roll(target.axes(), -about, axis=1)
    own, theirs = source.planes[:FACES], target.sample.planes[:FACES]
    spectra = []
    for planes, basis in ((own, pose.rotation.T @ axes), (theirs, axes)):
        up, x, y = (planes[:, NORMAL] @ basis).T
        bins = (np.arctan2(y, x) % np.pi / np.pi * HEADINGS).astype(int) % HEADINGS
        spectra.append(np.fft.rfft(np.bincount(bins, planes[:, TRUST] * (1 - up**2), HEADINGS)))
    votes = np.fft.fftshift(np.fft.irfft(spectra[0].conj() * spectra[1]))
    step = np.pi / HEADINGS * np.linalg.det(axes) * axes[:, 0]
    return [
        pose.rotated(rotation_about(peak * step), pose.translation) for peak in _peaks(votes, count)
    ]


def _peaks(votes: np.ndarray, count: int, least: float = 0.0) -> list[int]:
    """The bins, counted from the middle, of the highest peaks. Those near the middle count more."""
    votes = np.convolve(votes, [0.5, 1, 0.5], "same")
    peaks = np.flatnonzero((votes[1:-1] > votes[:-2]) & (votes[1:-1] >= votes[2:])) + 1
    peaks = peaks[votes[peaks] >= least * votes.max()]
    places = peaks - len(votes) // 2
    needed = np.interp(np.abs(places), [0, len(votes) / 2], [1, NEARER])
    return list(places[np.argsort(-votes[peaks] / needed)[:count]])


def _facing(patches: Patches, way: np.ndarray) -> Patches:
    return patches[np.abs(patches.planes[:, NORMAL] @ way) > ALONG]


@reordered_kernel
def _vote(
    points: Matrix[np.float64],
    normals: Matrix[np.float64],
    goals: Matrix[np.float64],
    planes: Matrix[np.float64],
    way: Vector[np.float64],
    width: float,
    votes: Out[Vector[np.float64]],
) -> None:
    """Add to `votes`, whose bins are `width` wide and whose middle is no shift."""
    u, v, w = way[0], way[1], way[2]
    for i in range(len(points)):
        a, b, c = normals[i, 0], normals[i, 1], normals[i, 2]
        slant = 1 / (a * u + b * v + c * w)
        for j in range(len(goals)):
            x, y = goals[j, 0] - points[i, 0], goals[j, 1] - points[i, 1]
            z = goals[j, 2] - points[i, 2]
            shift = (a * x + b * y + c * z) * slant
            aside = (x - shift * u) ** 2 + (y - shift * v) ** 2 + (z - shift * w) ** 2
            if aside > 4 * planes[j, SPACING] ** 2:
                continue
            place = shift / width + len(votes) / 2
            alike = abs(a * planes[j, 0] + b * planes[j, 1] + c * planes[j, 2]) > ALIKE
            if alike and 0 <= place < len(votes):
                votes[int(place)] += planes[j, TRUST]
