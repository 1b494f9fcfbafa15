"""What a registration returns."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from re_dist.core.loop import Record, Stop
from re_dist.registration.goicp import Certificate


class RegistrationWarning(UserWarning):
    """A pose was found, but there is a reason not to trust it."""


@dataclass(frozen=True, eq=False)
class Registration:
    """A rigid motion and its quality, measured on the full clouds and in their unit.

    Attributes:
        transform: (4, 4), takes the source onto the target.
        fitness, overlap: two names for the share of the source points that are inliers.
        inlier_rmse: the inliers' root mean square distance to the target, or 0 if there are none.
            This and `fitness` are what Open3D's `evaluate_registration` gives.
        overlap_distance: how near the target an inlier is: three times what the spacing of the
            voxels and the noise account for.
        kept: the closest share of the source points, as trimmed ICP picks it, or the given overlap.
        rmse: the root mean square distance to the target of those points.
        certificate: what the global search proved, or None without one.
        swapped: whether the search moved the target, as the much smaller cloud. The certificate is
            then about its points.
        warnings: the reasons not to trust the pose, if any.
        history: the ICP steps that led to the pose, from the sample to the full clouds.
        stop: why the last of those runs ended.
    """

    transform: np.ndarray
    rmse: float
    kept: float
    overlap: float
    overlap_distance: float
    certificate: Certificate | None
    swapped: bool
    warnings: tuple[str, ...]
    history: tuple[Record, ...] = field(repr=False)
    stop: Stop
    inlier_rmse: float = math.nan  # for a result that was pickled without it

    @property
    def fitness(self) -> float:
        return self.overlap

    def apply(self, points: ArrayLike) -> np.ndarray:
        """Move points, (n, 3), from the source's frame to the target's."""
        return np.asarray(points, np.float64) @ self.transform[:3, :3].T + self.transform[:3, 3]
