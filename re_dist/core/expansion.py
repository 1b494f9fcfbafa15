"""The expansion itself. `vectors/expansion.py` is its compiled form."""

import numpy as np

from re_dist.core.schedule import Step


class Expansion:
    """Keeps r, the running average of the residuals y − f(θ)."""

    def __init__(self, r: np.ndarray | float = 0.0) -> None:
        self.r = r

    def push(self, residual: np.ndarray, step: Step) -> np.ndarray:
        """Fold in the residual of the current θ and return α·r, so that ŷ = y + push(…)."""
        self.r = step.p * residual + (1 - step.p) * self.r
        return step.alpha * self.r
