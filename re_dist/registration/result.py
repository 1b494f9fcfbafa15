"""What a registration returns."""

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
        rmse: the root mean square distance to the target of the source points that were kept.
        kept: the share of the source points that the fit kept; the rest were trimmed.
        overlap: the share of the source points within `overlap_distance` of the target.
        overlap_distance: three times what the clouds' spacing and noise account for.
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

    def apply(self, points: ArrayLike) -> np.ndarray:
        """Move points, (n, 3), from the source's frame to the target's."""
        return np.asarray(points, np.float64) @ self.transform[:3, :3].T + self.transform[:3, 3]
