"""Other packages' trainers. Each gives centroids, or a rotation and codebooks."""

from typing import Any

import faiss
import numpy as np


def faiss_kmeans(rows: np.ndarray, k: int, **options: Any) -> np.ndarray:
    trainer = faiss.Kmeans(rows.shape[1], k, min_points_per_centroid=1, **options)
    trainer.train(rows)
    return trainer.centroids


def faiss_super(rows: np.ndarray, k: int, **options: Any) -> np.ndarray:
    trainer = faiss.SuperKmeans(rows.shape[1], k, min_points_per_centroid=1, **options)
    trainer.train(rows)
    return trainer.centroids


def super_kmeans(rows: np.ndarray, k: int, **options: Any) -> np.ndarray:
    from superkmeans import SuperKMeans

    return SuperKMeans(k, rows.shape[1], **options).train(rows)


def rabitq_kmeans(rows: np.ndarray, k: int, **options: Any) -> np.ndarray:
    from rabitqlib import RaBitQKMeans

    trainer = RaBitQKMeans(rows.shape[1], k, min_points_per_centroid=1, **options)
    trainer.train(rows)
    return trainer.centroids


def sklearn_kmeans(rows: np.ndarray, k: int, **options: Any) -> np.ndarray:
    from sklearn.cluster import KMeans

    return KMeans(k, n_init=1, random_state=0, **options).fit(rows).cluster_centers_


def sklearn_minibatch(rows: np.ndarray, k: int, **options: Any) -> np.ndarray:
    from sklearn.cluster import MiniBatchKMeans

    trainer = MiniBatchKMeans(k, n_init=1, random_state=0, compute_labels=False, **options)
    return trainer.fit(rows).cluster_centers_


def faiss_pq(rows: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
    quantiser = faiss.ProductQuantizer(rows.shape[1], m, 8)
    quantiser.train(rows)
    codebooks = faiss.vector_to_array(quantiser.centroids).reshape(m, 256, -1)
    return np.eye(rows.shape[1], dtype=np.float32), codebooks


def faiss_opq(
    rows: np.ndarray, m: int, identity: bool = False, niter: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """As an `OPQm,PQmnp` index trains: the rotation, then PQ on the rotated rows."""
    d = rows.shape[1]
    matrix = faiss.OPQMatrix(d, m)
    matrix.niter = niter or matrix.niter
    if identity:
        faiss.copy_array_to_vector(np.eye(d, dtype=np.float32).ravel(), matrix.A)
    matrix.train(rows)
    rotation = faiss.vector_to_array(matrix.A).reshape(d, d).T
    return rotation, faiss_pq(matrix.apply(rows), m)[1]
