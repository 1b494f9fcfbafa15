"""Rotations: from a pool of rows, at random, and by Procrustes."""

import numpy as np


def principal_axes(pool: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Variances, largest first, and their axes as columns."""
    centred = pool - pool.mean(axis=0)
    variances, axes = np.linalg.eigh((centred.T @ centred).astype(np.float64) / len(pool))
    return variances[::-1], axes[:, ::-1]


def parametric(pool: np.ndarray, subspaces: int) -> np.ndarray:
    """Ge et al.'s start: principal axes, dealt so that each subspace's variances multiply alike.

    Dealing in rounds keeps the subspaces equally full, so the unit of the data cannot matter.
    """
    variances, axes = principal_axes(pool)
    logs = np.log(np.maximum(variances, 1e-12 * variances[0] + 1e-300))
    hands, dealt = np.zeros(subspaces), []
    for cards in np.arange(len(logs)).reshape(-1, subspaces):
        dealt.append(cards[np.argsort(np.argsort(hands, kind="stable"))])
        hands += logs[dealt[-1]]
    return axes[:, np.transpose(dealt).reshape(-1)]


def pads_only(matrix: np.ndarray) -> bool:
    """Whether it leaves rows as they are, but for any zeros that it adds to their ends."""
    return np.count_nonzero(matrix.diagonal() == 1) == len(matrix) == np.count_nonzero(matrix)


def random_rotation(d: int, rng: np.random.Generator) -> np.ndarray:
    return nearest_rotation(rng.standard_normal((d, d)))


def nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    """Procrustes: the matrix with orthonormal rows or columns that is closest."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right
