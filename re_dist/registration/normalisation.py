"""What the solvers work on: each cloud about its own centre, in source radii.

It makes every threshold free of the unit, and keeps survey coordinates from cancelling.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from re_dist.errors import InputError
from re_dist.registration.pose import Pose, nearest_rotation

SAMPLE = 4_000  # points for the medians; more are steadier, and slower
FARTHEST = 1e100


@dataclass(frozen=True)
class Normalisation:
    source_centre: np.ndarray
    target_centre: np.ndarray
    unit: float

    @classmethod
    def around(cls, source: np.ndarray, target: np.ndarray) -> Self:
        """Medians, so that a scanner's far junk moves nothing. The clouds are (n, 3) and (m, 3)."""
        few, others = (cloud[:: len(cloud) // SAMPLE + 1] for cloud in (source, target))
        centre = np.median(few, axis=0)
        radius = np.median(np.linalg.norm(few - centre, axis=1))
        unit = float(radius or np.abs(source - centre).max())
        return cls(centre, np.median(others, axis=0), unit)

    def apply(self, source: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        source = np.subtract(source, self.source_centre, order="C")
        target = np.subtract(target, self.target_centre, order="C")
        apart = self.source_centre - self.target_centre
        farthest = max(max(values.max(), -values.min()) for values in (source, target, apart))
        if farthest > FARTHEST * self.unit:
            raise InputError(f"some points are over {FARTHEST:g} times the source's size away")
        source /= self.unit
        target /= self.unit
        return source, target

    def pose(self, matrix: np.ndarray) -> Pose:
        """From a (4, 4) matrix, whose rotation may have been rounded.

        The source's centre goes where the matrix puts it. Mending the rotation alone would swing a
        cloud that is far from the origin by metres.
        """
        centre = matrix[:3, :3] @ self.source_centre + matrix[:3, 3]
        return Pose(nearest_rotation(matrix[:3, :3]), (centre - self.target_centre) / self.unit)

    def matrix(self, pose: Pose) -> np.ndarray:
        centre = pose.translation * self.unit + self.target_centre
        return Pose(pose.rotation, centre - pose.rotation @ self.source_centre).matrix()
