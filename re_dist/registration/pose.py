"""Rigid motions, and the least-squares fit of one to matched points."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Pose:
    """x ↦ Rx + t. `rotation`: (3, 3) with determinant +1. `translation`: (3,)."""

    rotation: np.ndarray
    translation: np.ndarray

    def apply(self, points: np.ndarray) -> np.ndarray:
        """points: (n, 3) or (3,)."""
        return points @ self.rotation.T + self.translation

    def inverse(self) -> "Pose":
        return Pose(self.rotation.T, -self.translation @ self.rotation)

    def rotated(self, rotation: np.ndarray, centre: np.ndarray) -> "Pose":
        """This pose, and then `rotation`, (3, 3), about `centre`, (3,)."""
        return Pose(rotation @ self.rotation, rotation @ (self.translation - centre) + centre)

    def angle_to(self, other: "Pose") -> float:
        """In radians, between the two rotations."""
        return math.acos(min(max((np.vdot(self.rotation, other.rotation) - 1) / 2, -1), 1))

    def matrix(self) -> np.ndarray:
        """The (4, 4) homogeneous form."""
        matrix = np.eye(4)
        matrix[:3, :3], matrix[:3, 3] = self.rotation, self.translation
        return matrix


IDENTITY = Pose(np.eye(3), np.zeros(3))


def fit_pose(points: np.ndarray, goals: np.ndarray, weights: np.ndarray) -> Pose:
    """Kabsch: the pose that takes `points` closest to `goals`, both (n, 3), near the origin.

    `weights`: (n,), summing to 1.
    """
    centre, goal = weights @ points, weights @ goals
    rotation = nearest_rotation((goals.T * weights) @ points - goal[:, None] * centre)
    return Pose(rotation, goal - rotation @ centre)


def nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    """The rotation, never a reflection, that is closest to a (3, 3) matrix."""
    u, _, vt = np.linalg.svd(matrix)
    rotation = u @ vt
    (a, b, c), (d, e, f), (g, h, i) = rotation.tolist()  # np.linalg.det costs as much as the SVD
    if a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g) < 0:
        rotation -= 2 * np.outer(u[:, 2], vt[2])
    return rotation


def rotation_about(vector: np.ndarray) -> np.ndarray:
    """Rodrigues: the rotation about `vector`, (3,), by its length in radians."""
    angle = math.hypot(*vector)
    x, y, z = vector / (angle or 1.0)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.eye(3) + math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross
