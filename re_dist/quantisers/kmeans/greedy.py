"""Greedy k-means++ among rows that the driver holds."""

import numpy as np

from re_dist.vectors.search import squared_norms


def greedy_start(
    rows: np.ndarray, weights: np.ndarray, k: int, rng: np.random.Generator
) -> np.ndarray:
    """Of a few draws by squared distance, keep the one that lowers the error most; k times."""
    points, weights = rows.astype(np.float64), weights.astype(np.float64)
    norms = squared_norms(points)
    squares, odds = np.full(len(points), np.inf), weights
    picks: list[int] = []
    for _ in range(k):
        ladder = np.cumsum(odds if odds.any() else weights)
        draws = rng.random(2 + int(np.log(k)) if picks else 1) * ladder[-1]
        tried = np.minimum(np.searchsorted(ladder, draws, "right"), len(points) - 1)
        after = (-2 * points[tried]) @ points.T + norms + norms[tried, None]
        np.clip(after, 0, squares, out=after)
        best = np.argmin(after @ weights)
        picks.append(tried[best])
        squares = after[best]
        odds = squares * weights
    return rows[picks]
