"""How OPQ's rotation changes in a step, from the sweep's sums."""

import numpy as np

from re_dist.quantisers.opq.sweep import Crossing, Statistics
from re_dist.vectors.rotations import nearest_rotation
from re_dist.vectors.sums import Units

MOST_CELLS = 1 << 23
"""The largest table of sums by codeword, M·K·d′, that a thread keeps and a worker sends."""
DRIFT = 0.5
"""The share of the rotation's own push that is applied. All of it makes some runs oscillate."""


def crossing(codebooks: np.ndarray) -> Crossing:
    small = len(codebooks) * codebooks.size <= MOST_CELLS
    return Crossing.BY_CODEWORD if small else Crossing.PRODUCT


def cross_product(sums: Statistics, units: Units, means: np.ndarray) -> np.ndarray:
    """Σ (ŷ·R)ᵀ·(new codewords)."""
    length = means.shape[2]
    dims = len(means) * length
    if crossing(means) is Crossing.BY_CODEWORD:
        blocks = [
            cells[:, :dims].T @ codewords
            for cells, codewords in zip(sums.cross, means, strict=True)
        ]
        return np.hstack(blocks) / units.vector
    cross = sums.cross[:dims, :dims] / units.coarse
    for m, block in enumerate((means * sums.mass[..., None]).mT @ means):
        cross[m * length : (m + 1) * length, m * length : (m + 1) * length] = block
    # Between subspaces the old codewords stand in, so the rotation and the averaging may both
    # correct the same error. Half the change keeps that from overshooting.
    return (3 * cross + cross.T) / 4


def drift(cross: np.ndarray, rotation: np.ndarray, mean: np.ndarray, push: float) -> np.ndarray:
    """Remembered codes are decoded under today's rotation; r also pushes away from their `mean`."""
    return DRIFT * min(push, 1) * (np.eye(len(rotation)) - rotation.T @ mean) @ cross


def increment(cross: np.ndarray) -> np.ndarray:
    """The nearest rotation. Directions that hold no data stay where they are."""
    return nearest_rotation(cross + (1e-7 * np.abs(cross).max() or 1.0) * np.eye(len(cross)))
