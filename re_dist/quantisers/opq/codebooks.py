"""Starting codebooks, from a pool of rotated rows."""

import numpy as np

from re_dist.core.threads import each
from re_dist.vectors.refill import distinct
from re_dist.vectors.search import squared_norms

ROUNDS = 16
"""More rounds spread the codewords better, and each is a pass over the pool."""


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
            count = min(size // ROUNDS, size - len(words), len(apart))
            added = distinct(part[apart[np.argpartition(times, count - 1)[:count]]])
            words = np.concatenate([words, added])
        return np.resize(words, (size, part.shape[1]))

    return np.array(each(codewords, range(subspaces)), np.float32)
