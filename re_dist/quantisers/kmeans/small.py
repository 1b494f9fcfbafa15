"""Few clusters in a small table: the driver tries many starts and swaps, and keeps the best.

There a step of the schedule costs far more to arrange than to compute, and a minimum is so cheap
that trying many does better than expanding one.
"""

import numpy as np

from re_dist.quantisers.kmeans.greedy import greedy_start
from re_dist.quantisers.kmeans.hartigan import Partition, best_place, partition_for, settle

FINE = 1e-4
"""Clusters of a smaller radius, once normalised, are sought again in float64, at half the speed."""
TRIED_ROWS = 3
"""For a swapped centroid's new place. More find a missed cluster sooner, and vary less."""


def best_of_many(
    rows: np.ndarray,
    weights: np.ndarray,
    k: int,
    starts: int,
    swaps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """(k, d) centroids for (n, d) normalised rows, whose weights are above 0."""
    error, centroids = _search(rows.astype(np.float32, copy=False), weights, k, starts, swaps, rng)
    if rows.dtype == np.float64 and error < FINE**2 * weights.sum():
        error, centroids = _search(rows, weights, k, starts, swaps, rng)
    return centroids.astype(rows.dtype)


def _search(
    rows: np.ndarray, weights: np.ndarray, k: int, starts: int, swaps: int, rng: np.random.Generator
) -> tuple[float, np.ndarray]:
    def settled(centroids: np.ndarray) -> tuple[float, Partition]:
        partition = partition_for(centroids, len(rows))
        return settle(rows, weights, partition), partition

    drawn = rng.choice(len(rows), (starts - 1, k), p=weights / weights.sum())
    tries = map(settled, [greedy_start(rows, weights, k, rng), *rows[drawn]])
    error, best = min(tries, key=lambda tried: tried[0])
    failures, places = 0, np.full_like(best.columns, np.inf)
    for _ in range(swaps if error > 0 and k > 1 else 0):
        centroids = best.columns[:, :k].T.copy()
        lane = best_place(rows, weights, best, np.sort(rng.random(TRIED_ROWS)), places)
        centroids[np.argsort(best.losses, kind="stable")[failures % k]] = places[:, lane]
        lowered, partition = settled(centroids)
        if lowered < error:
            error, best, failures = lowered, partition, 0
        else:
            failures += 1
    return error, best.columns[:, :k].T
