"""The paper's Algorithm 2 around k-means and OPQ, in plain NumPy.

With `remembered`, r is not the paper's but the one that docs/training.md describes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.distance import cdist

REMEMBERED_LABELS = 4


@dataclass(frozen=True)
class Run:
    """`errors` is as in a report: that of y under each step's new codes, before the refit."""

    errors: np.ndarray
    words: np.ndarray
    rotation: np.ndarray | None = None


def schedule(steps, mu0, plain):
    """The α and p of each fit: one to y itself, `steps` expanded ones, and `plain` more."""
    if not steps:
        return [(0, 0)] * plain
    mu = np.geomspace(mu0, 1, steps + 1)[:-1]
    return [(0, 0), *zip((1 - mu) / mu, mu / (1 + mu), strict=True), *[(0, 0)] * plain]


def kmeans(y, centroids, schedule, *, remembered=False):
    """y: (n, d); centroids: (k, d)."""
    fit, r, errors, past = y, np.zeros(y.shape), [], []
    for t, (alpha, p) in enumerate(schedule):
        r = p * (y - fit) + (1 - p) * r
        if remembered and alpha:
            r = rebuilt(y, past, schedule[1 : t + 1], lambda labels, words: words[labels])
        expanded = y + alpha * r
        labels = nearest(expanded, centroids)
        errors.append(mean_square(y - centroids[labels]))
        centroids = means(expanded, labels, len(centroids))
        fit = centroids[labels]
        past.append((labels, centroids))
    return Run(np.array(errors), centroids)


def opq(y, rotation, codebooks, schedule, *, remembered=False, rotate=True):
    """y: (n, d); rotation: (d, d); codebooks: (M, K, d/M). r stays in the original space."""
    fit, r, errors, past = y, np.zeros(y.shape), [], []
    subspaces, size, _ = codebooks.shape
    for t, (alpha, p) in enumerate(schedule):
        r = p * (y - fit) + (1 - p) * r
        if remembered and alpha:
            r = rebuilt(y @ rotation, past, schedule[1 : t + 1], decode) @ rotation.T
        expanded = y + alpha * r
        parts = np.split(expanded @ rotation, subspaces, axis=1)
        codes = [nearest(part, words) for part, words in zip(parts, codebooks, strict=True)]
        errors.append(mean_square(y - decode(codes, codebooks) @ rotation.T))
        codebooks = np.array([means(*pair, size) for pair in zip(parts, codes, strict=True)])
        if rotate:
            rotation = orthogonal_procrustes(expanded, decode(codes, codebooks))[0]
        fit = decode(codes, codebooks) @ rotation.T
        past.append((codes, codebooks))
    return Run(np.array(errors), codebooks, rotation)


def rebuilt(y, past, schedule, decode):
    """r from the last few codes and the words' average. `past` holds each fit's codes and words.

    Every fit keeps its weight in the paper's r, but the oldest code stands in for earlier ones.
    """
    ps = np.array([p for _, p in schedule])
    weights = [p * np.prod(1 - ps[t + 1 :]) for t, p in enumerate(ps)]
    codes, words = zip(*past, strict=True)
    average, oldest = np.average(words, axis=0, weights=weights), len(past) - REMEMBERED_LABELS
    return sum(w * (y - decode(codes[max(t, oldest)], average)) for t, w in enumerate(weights))


def nearest(rows, words):
    return cdist(rows, words, "sqeuclidean").argmin(axis=1)


def means(rows, labels, count):
    return np.array([rows[labels == j].mean(axis=0) for j in range(count)])


def decode(codes, codebooks):
    return np.hstack([words[code] for code, words in zip(codes, codebooks, strict=True)])


def mean_square(gaps):
    return np.square(gaps).sum(axis=1).mean()


def errors_of(model):
    """Each step's error, from a fitted estimator's report."""
    return np.array([step["error"] for step in model.report_["history"]])
