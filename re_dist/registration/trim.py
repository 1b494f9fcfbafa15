"""Which matches count: those of the closest share of the source points."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Trim:
    """Keep the share f, from `least` to `most`, with the lowest mean square / f**`power`.

    This is the trimmed ICP of Chetverikov et al. With `least` = `most` and no power, the error is
    the mean square of a fixed share.
    """

    least: float
    most: float
    power: float = 0.0

    def counts(self, n: int) -> tuple[int, int]:
        """The fewest and the most of n points to keep. Three are needed to fix a pose."""
        fewest, most = (min(n, max(3, math.ceil(f * n - 1e-9))) for f in (self.least, self.most))
        return fewest, most

    def select(self, squares: np.ndarray) -> tuple[np.ndarray, float]:
        """From squared distances, (n,): the mask of those kept, and the error."""
        n = len(squares)
        fewest, most = self.counts(n)
        if fewest == n:
            return np.ones(n, bool), float(squares.sum()) / n
        ordered = np.sort(squares)
        counts = np.arange(fewest, most + 1.0)
        means = ordered.cumsum()[fewest - 1 : most] / counts
        errors = (means + ROUNDING) / (counts / n) ** self.power
        best = int(errors.argmin())
        return squares <= ordered[fewest - 1 + best], float(errors[best])


# Squared distances below this, in clouds scaled to a radius of 1, are all alike. Without it an
# exact copy would be trimmed to the points with the luckiest rounding.
ROUNDING = 1e-20

KEEP_ALL = Trim(1.0, 1.0)
# Gaussian noise across a surface has a mean square that grows as f², so a power of 2 lets the share
# collapse where 3 keeps most of it.
ESTIMATED = Trim(0.2, 1.0, power=3)
