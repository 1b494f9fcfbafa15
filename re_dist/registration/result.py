"""What a registration returns."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from re_dist.core.loop import Record, Stop
from re_dist.registration.goicp import Certificate


class RegistrationWarning(UserWarning):
    """A pose was found, but there is a reason not to trust it.

    A fit is called poor if under 15% of the smaller scan is on the other, or if their surfaces
    agree by under 45% where they meet. So is one that only the surfaces tell from a rotated one.
    """


@dataclass(frozen=True, eq=False)
class Registration:
    """A pose and how well it fits, measured on the full clouds and in their unit.

    Attributes:
        transform: The (4, 4) matrix that takes the source onto the target. It is never a
            reflection.
        overlap: The share of the source points that are inliers, which means that they end within
            `overlap_distance` of the target. `fitness` is another name for it.
        inlier_rmse: The inliers' root mean square distance to the target, or 0 if there are none.
            This and `fitness` are what Open3D's `evaluate_registration` gives.
        overlap_distance: How near the target an inlier is. It is three times what the spacing of
            the voxels and the noise account for.
        kept: The closest share of the source points, as trimmed ICP picks it, or the `overlap` that
            you gave.
        rmse: The root mean square distance from those points to the target.
        certificate: What the global search proved, or `None` if there was none.
        swapped: Whether the search moved the target, as the much smaller cloud. `transform` still
            moves the source, but the certificate is then about the target's points.
        warnings: The reasons not to trust the pose, as sentences.
        history: A `Record` for each ICP step that led to the pose.
        stop: Why the last ICP run ended.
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
        """The share of the source points that are inliers, under Open3D's name for it."""
        return self.overlap

    def apply(self, points: ArrayLike) -> np.ndarray:
        """Move points from the source's frame to the target's.

        Args:
            points: An (n, 3) array.

        Returns:
            The (n, 3) moved points, in float64.
        """
        return np.asarray(points, np.float64) @ self.transform[:3, :3].T + self.transform[:3, 3]
