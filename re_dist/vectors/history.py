"""r without storing it: a row's last few labels, and the running average of the centroids.

r is a weighted sum of past residuals x − c. Each remembered label takes the weight of its step,
the oldest also that of all before it, and c is that centroid's average under the same weights.
For a row that keeps its label this is r exactly, including the momentum that steadies centroids.
"""

import numpy as np

from re_dist.core.schedule import Step

DEPTH = 4
LEAST_REMEMBERED_MU = 0.25
"""Below this μ most of r's weight falls on the oldest label, and the run oscillates."""


def next_blend(blend: np.ndarray, step: Step) -> np.ndarray:
    """The weight of each remembered label, newest first, after one more residual."""
    aged = (1 - step.p) * blend
    return np.array([step.p, *aged[:-2], aged[-2:].sum()])


def next_average(
    average: np.ndarray, newest: np.ndarray, blend: np.ndarray, step: Step
) -> np.ndarray:
    """The running average with `newest` folded in. `blend` is that of `next_blend`."""
    return average + float(step.p / blend.sum() if blend.any() else 1.0) * (newest - average)
