"""A kernel judged by a trial restoration: against other kernels, and against no blur at all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from re_dist.deblurring.kernel import balanced, detached
from re_dist.deblurring.measures import contrast, noise_level
from re_dist.deblurring.restore import trial_restoration

# The variance that a fit may leave: of the contrast, and of the noise. Higher prefers fewer edges.
_LEAST_VARIANCE, _NOISE_VARIANCES = 2e-4, 4
_EDGE_GAIN, _EDGE_COST = 4, 2  # higher prefers kernels that leave fewer edges to those that fit
# Higher values of these two warn of more failures, and more often in vain.
_NEAR_TIE = 0.05  # of the cost, between the winner and a rival
_LEAST_SAVING = 0.08  # of the cost of no blur
_MOST_DETACHED = 0.15  # of the kernel; lower warns sooner, also of a true trail with a dim stretch
_TILES = 4  # along each side; more see a smaller sharp part, less steadily
_WORSE = 0.05  # of a tile's cost with no blur, plus the mean tile's; lower warns sooner


@dataclass(frozen=True)
class Trial:
    """`costs` has a value a pixel. It is lower where the kernel explains y with fewer edges."""

    kernel: np.ndarray
    image: np.ndarray
    costs: np.ndarray

    @property
    def cost(self) -> float:
        return float(self.costs.sum(dtype=np.float64))


def try_kernel(grey: np.ndarray, kernel: np.ndarray) -> Trial:
    """The L0 objective cannot compare kernels, as it often prefers no blur at all.

    Measuring each gradient by what the blur leaves of it, ‖k‖·|∇I|, removes that bias.
    """
    variance = max(_LEAST_VARIANCE * contrast(grey) ** 2, _NOISE_VARIANCES * noise_level(grey) ** 2)
    _, image, gradients, residual = trial_restoration(grey[None], balanced(kernel))
    visible = _EDGE_GAIN * gradients[0] ** 2 * np.square(kernel).sum() / variance
    costs = np.square(residual[0, 1:, 1:]) / variance + _EDGE_COST * np.log1p(visible)
    return Trial(kernel, image[0], costs)


def find_warnings(winner: Trial, rivals: Sequence[Trial], unblurred: Trial) -> tuple[str, ...]:
    """A warning, if there is a sign that the winner's picture is worse than the input."""

    def harms(rival: Trial) -> bool:
        """Were the rival right, would the winner be further from the truth than the input is?"""
        ours, none = (np.linalg.norm(trial.image - rival.image) for trial in (winner, unblurred))
        return bool(ours > none)

    before = _tiles(unblurred.costs)
    if winner.cost > (1 - _LEAST_SAVING) * unblurred.cost:
        sign = "the kernel explains the image hardly better than no blur does"
    elif (_tiles(winner.costs) - before > _WORSE * (before + before.mean())).any():
        sign = "the kernel does not suit all of the image, which may be sharp in parts"
    elif detached(winner.kernel) > _MOST_DETACHED:
        sign = "the kernel is in pieces, whereas a moving camera leaves one trail"
    elif any(harms(rival) for rival in rivals if rival.cost < (1 + _NEAR_TIE) * winner.cost):
        sign = "a quite different kernel explains the image about as well"
    else:
        return ()
    return (f"the estimate may have failed: {sign}; compare the result with the input",)


def _tiles(costs: np.ndarray) -> np.ndarray:
    bands = np.array_split(costs, _TILES)
    return np.array([tile.mean() for band in bands for tile in np.array_split(band, _TILES, 1)])
