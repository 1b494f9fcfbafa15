"""Starts: distinct random rows, and greedy k-means++ on the driver or over the shards."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from re_dist.common.threads import each, spans
from re_dist.core.sharded import Chunk, Dataset
from re_dist.quantisers.kmeans.greedy import greedy_start
from re_dist.quantisers.kmeans.plan import AGAIN, BY_ERROR, SMALL, KMeansPlan, pool_rows
from re_dist.quantisers.kmeans.small import best_of_many
from re_dist.quantisers.protocol import Setup
from re_dist.vectors.cells import LEAST_IN_CELLS, Cells
from re_dist.vectors.lowest import Lowest
from re_dist.vectors.normalisation import Normalisation
from re_dist.vectors.refill import distinct
from re_dist.vectors.search import nearest, squared_norms
from re_dist.vectors.statistics import DataStatistics, draw, gather

ROUNDS = 5
"""Sampling passes of k-means‖. More give the greedy choice more to choose from."""


def first_centroids(setup: Setup[KMeansPlan], k: int, rng: np.random.Generator) -> np.ndarray:
    """Very many are numbered cell by cell, which keeps a sweep's candidates in the cache."""
    centroids = _drawn(setup, k, rng)
    return centroids if k < LEAST_IN_CELLS else centroids[np.concatenate(Cells(centroids).members)]


def _drawn(setup: Setup[KMeansPlan], k: int, rng: np.random.Generator) -> np.ndarray:
    table, stats, init = setup.table, setup.stats, setup.plan.init
    if init == AGAIN:
        return stats.normalisation.apply(setup.best.model.centroids[:k])
    if init in (SMALL, BY_ERROR):
        rows, weights = _all_rows(table, stats) if init == SMALL else coreset(setup, k, rng)
        if not setup.plan.swaps:
            return greedy_start(rows, weights, k, rng)
        plan = setup.plan
        return best_of_many(rows, weights / weights.max(), k, plan.starts, plan.swaps, rng)
    if init == "random":
        return random_rows(table, stats, k, rng)
    if init == "k-means++" and table.n > pool_rows(k):
        return sharded_plus_plus(table, stats, k, rng)
    return plus_plus(table, stats, k, rng)


def random_rows(
    table: Dataset, stats: DataStatistics, k: int, rng: np.random.Generator
) -> np.ndarray:
    """k different rows, normalised. Rows repeat only where the table has fewer than k."""
    chosen, weights = gather(table, draw(rng, table.n, k))
    chosen = distinct(stats.normalisation.apply(chosen[weights > 0]))
    while len(chosen) < k:
        found = table.run(Race(stats.normalisation, chosen, 2 * k, int(rng.integers(2**63))))
        more = distinct(np.concatenate([chosen, found.rows]))[:k]
        if len(more) == len(chosen):
            break
        chosen = more
    return chosen if len(chosen) == k else np.resize(chosen, (k, len(stats.centre)))


def plus_plus(
    table: Dataset, stats: DataStatistics, k: int, rng: np.random.Generator
) -> np.ndarray:
    """Greedy k-means++ among a pool of random rows, or among all if there are no more."""
    rows, weights = gather(table, draw(rng, table.n, pool_rows(k)))
    if not weights.any():
        return random_rows(table, stats, k, rng)
    return greedy_start(stats.normalisation.apply(rows), weights, k, rng)


def _all_rows(table: Dataset, stats: DataStatistics) -> tuple[np.ndarray, np.ndarray]:
    rows, weights = gather(table, np.arange(table.n))
    return stats.normalisation.apply(rows[weights > 0]), weights[weights > 0]


def coreset(
    setup: Setup[KMeansPlan], k: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Normalised rows, with the weights by which they stand for all the rows.

    Half are drawn by their error under the best model so far, which finds the rare ones.
    """
    normalisation, count = setup.stats.normalisation, pool_rows(k)
    centroids = normalisation.apply(setup.best.model.centroids[:k])
    usual = setup.best.history[-1].error * normalisation.scale**2 if setup.best.history else 0
    found = setup.table.run(
        Race(normalisation, centroids, count, int(rng.integers(2**63)), usual or 1.0)
    )
    if len(found.keys) < count:
        return found.rows, found.weights
    return found.rows, found.weights / -np.expm1(-found.rates * found.keys[-1])


def sharded_plus_plus(
    table: Dataset, stats: DataStatistics, k: int, rng: np.random.Generator
) -> np.ndarray:
    """k-means‖ (Bahmani et al., 2012): oversample in a few passes, then reduce greedily."""
    chosen = stats.sample[:0]
    for count in (1, *[k] * ROUNDS):
        found = table.run(Race(stats.normalisation, chosen, count, int(rng.integers(2**63))))
        chosen = distinct(np.concatenate([chosen, found.rows]))
    if len(chosen) <= k:
        return random_rows(table, stats, k, rng)
    weights = table.run(partial(_weights_nearest, stats.normalisation, chosen, stats.heaviest))
    return greedy_start(chosen, weights, k, rng)


@dataclass(frozen=True)
class Leaders(Lowest):
    """The rows with the earliest times, which are their keys, and the rates that drew them."""

    rows: np.ndarray
    weights: np.ndarray
    rates: np.ndarray


@dataclass(frozen=True)
class Race:
    """Draw rows by weight times squared distance from `chosen`, plus `floor`, in one pass.

    Each row gets an exponential time at that rate, from its block's own stream of numbers. The
    earliest are a draw without replacement, however the blocks are shared out.
    """

    normalisation: Normalisation
    chosen: np.ndarray
    count: int
    seed: int
    floor: float = 0.0

    def __call__(self, chunk: Chunk) -> Leaders:
        def run(block: Chunk) -> Leaders:
            points = self.normalisation.apply(block.rows)
            rates = weights = np.ones(len(points)) if block.weights is None else block.weights
            if len(self.chosen):
                gaps = points.astype(np.float64) - self.chosen[nearest(points, self.chosen)[0]]
                rates = weights * (squared_norms(gaps) + self.floor)
            rng = np.random.default_rng([self.seed, block.start])
            with np.errstate(divide="ignore", over="ignore"):
                times = rng.exponential(size=len(points)) / rates
            return Leaders(self.count, times, points, weights, rates).trimmed()

        blocks = chunk.blocks()
        leaders = Leaders(self.count, np.empty(0), self.chosen[:0], np.empty(0), np.empty(0))
        for some in spans(len(blocks), 32):
            leaders = sum(each(run, blocks[some]), leaders)
        return leaders


def _weights_nearest(
    normalisation: Normalisation, chosen: np.ndarray, heaviest: float, chunk: Chunk
) -> np.ndarray:
    """The weight of the rows nearest to each of `chosen`, in integer units."""
    labels = each(lambda block: nearest(normalisation.apply(block.rows), chosen)[0], chunk.blocks())
    weights = 1.0 if chunk.weights is None else chunk.weights / heaviest
    counts = np.zeros(len(chosen), np.int64)
    np.add.at(counts, np.concatenate(labels), np.ceil(weights * 2**20).astype(np.int64))
    return counts
