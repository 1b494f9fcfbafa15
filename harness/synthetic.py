"""Stand-ins for the paper's two synthetic k-means sets, each 1,000 points in the plane.

The paper shows its sets only as pictures. These shapes were chosen so that the baselines (random
starts, k-means++ and Hartigan) score about as they do in its tables. RE had no part in the choice.
"""

import numpy as np

K_A = 100
K_B = 10
SIZES_B = (200, 160, 130, 110, 100, 80, 70, 60, 50, 40)


def synthetic_a(seed: int = 0) -> np.ndarray:
    """(1000, 2): one Gaussian cloud with no clusters in it, for k = 100.

    The paper's random starts end 25% above k-means++. That takes thin tails, which random rows
    neglect: on a uniform square the gap is about 5%.
    """
    return np.random.default_rng(seed).normal(size=(1000, 2))


def synthetic_b(seed: int = 0) -> np.ndarray:
    """(1000, 2): ten well separated clusters of `SIZES_B` points, in that order, for k = 10."""
    rng = np.random.default_rng(seed)
    # Distinct cells of a jittered grid keep any two centres 7.5 standard deviations apart.
    cells = rng.permutation(np.mgrid[:4, :4].reshape(2, -1).T)[:K_B]
    centres = cells + rng.uniform(-0.2, 0.2, cells.shape)
    return np.repeat(centres, SIZES_B, axis=0) + 0.08 * rng.normal(size=(sum(SIZES_B), 2))
