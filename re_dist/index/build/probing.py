"""Learning which lists a query should probe, from where the answers to other queries lie."""

import numpy as np

from re_dist.index.model.part import as_float32
from re_dist.index.model.query_metric import QueryMetric
from re_dist.vectors.search import squared_norms

STEPS, BATCH, RATE = 100, 512, 0.03
"""Of Adam. More steps fit the sample better, and other queries hardly so."""
MOST_VALUES = 1 << 21
"""Of the centroids. The driver does the work, and more would need more queries than it holds."""


def learned_probes(
    centroids: np.ndarray, queries: np.ndarray, sizes: np.ndarray, lists: np.ndarray, metric: str
) -> np.ndarray:
    """Points to take the centroids' place, where the answers to `queries` lie in these `lists`.

    A softmax of each list's score plus the log of its size is fitted to the answers. The scores
    alone then rank the lists by the answers that they give for each row that is scanned.
    """
    from scipy.special import log_softmax, softmax

    by_distance, rng = metric == "l2", np.random.default_rng(0)
    centre = queries.mean(axis=0) * by_distance
    queries, centroids = queries - centre, centroids - centre
    lengths = np.sqrt(squared_norms(queries.astype(np.float64)))[:, None] + 1e-30
    unit = lengths.mean() if by_distance else np.abs(centroids).max() + 1e-30
    queries = as_float32(queries / (unit if by_distance else lengths))
    probes, priors = as_float32(centroids / unit), np.log1p(sizes, dtype=np.float32)

    def scores(some: np.ndarray) -> np.ndarray:
        return queries[some] @ probes.T - by_distance * squared_norms(probes) / 2

    def loss(sharpness: float) -> float:
        logs = log_softmax(sharpness * first + priors, axis=1)
        return -np.take_along_axis(logs, lists[: len(first)], axis=1).sum()

    first = scores(np.arange(min(BATCH, len(queries))))
    sharpness = float(min(2.0 ** np.arange(-2, 8) / (first.std(axis=1).mean() + 1e-30), key=loss))
    # Steps are taken where the queries spread alike in all directions.
    whitening = QueryMetric.of(queries).power(-0.5)
    whitening = as_float32(whitening / np.sqrt(squared_norms(queries[:BATCH] @ whitening).mean()))
    whitened, (mean, square) = queries @ whitening, np.zeros((2, *probes.shape), np.float32)
    for step in range(1, STEPS + 1):
        some = rng.integers(len(queries), size=BATCH)
        excess = softmax(sharpness * scores(some) + priors, axis=1)
        np.subtract.at(excess, (np.arange(BATCH)[:, None], lists[some]), 1 / lists.shape[1])
        slope = excess.T @ whitened[some]
        if by_distance:
            slope -= excess.sum(axis=0)[:, None] * (probes @ whitening)
        mean, square = 0.9 * mean + 0.1 * slope, 0.99 * square + 0.01 * slope**2
        move = mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.99**step)) + 1e-5 * BATCH)
        probes -= RATE * (1 - step / STEPS) / sharpness * (move @ whitening)
    return as_float32(probes * unit + centre)
