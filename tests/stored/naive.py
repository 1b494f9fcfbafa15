"""What stored arrays mean, by the manual and in float64."""

import numpy as np
from scipy.spatial.distance import cdist


def labels(rows, centroids):
    return cdist(rows, centroids).argmin(axis=1)


def codes(rows, rotation, codebooks):
    parts = np.split(rows.astype(np.float64) @ rotation, len(codebooks), axis=1)
    return np.column_stack([labels(*pair) for pair in zip(parts, codebooks, strict=True)])


def decoded(codes, rotation, codebooks):
    return codebooks[np.arange(len(codebooks)), codes].reshape(len(codes), -1) @ rotation.T


def neighbours(queries, rows, metric="l2"):
    distances = cdist(queries, rows, "cosine" if metric == "cosine" else "sqeuclidean")
    return np.argsort(distances, axis=1, kind="stable")[:, :10]


def recall(found, truth):
    return np.mean([np.isin(wanted, got) for got, wanted in zip(found, truth, strict=True)])


def error(rows, fit):
    return np.square(rows - fit, dtype=np.float64).sum(axis=1).mean()
