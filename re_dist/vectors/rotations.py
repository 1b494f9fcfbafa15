"""Starting rotations and codebooks, from a pool of rows in the frame."""

import numpy as np

from re_dist.core.threads import each
from re_dist.vectors.refill import distinct
from re_dist.vectors.search import squared_norms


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


def random_rotation(d: int, rng: np.random.Generator) -> np.ndarray:
    return nearest_rotation(rng.standard_normal((d, d)))


def nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    """Procrustes: the matrix with orthonormal rows or columns that is closest."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def seed_codebooks(rotated: np.ndarray, subspaces: int, size: int, seed: int) -> np.ndarray:
    """(M, K, length) parts of rows, drawn in rounds by squared distance as in k-means++.

    Codewords repeat only where the pool has too few different parts.
    """
    parts = np.split(rotated, subspaces, axis=1)

    def codewords(m: int) -> np.ndarray:
        rng, part = np.random.default_rng([seed, m]), parts[m].astype(np.float64)
        norms, squares = squared_norms(part), np.full(len(part), np.inf)
        words = added = part[[rng.integers(len(part))]]
        while len(added) and len(words) < size:
            closest = (squared_norms(added)[:, None] - 2 * added @ part.T).min(axis=0) + norms
            np.minimum(squares, closest, out=squares)
            apart = np.flatnonzero(squares > 1e-13 * norms)
            times = rng.exponential(size=len(apart)) / squares[apart]
            count = min(size // 16, size - len(words), len(apart))
            added = distinct(part[apart[np.argpartition(times, count - 1)[:count]]])
            words = np.concatenate([words, added])
        return np.resize(words, (size, part.shape[1]))

    return np.array(each(codewords, range(subspaces)), np.float32)
