"""The demo: SIFT descriptors of scikit-image's photographs, trained on Ray and by FAISS."""

import itertools
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import faiss
import numpy as np

from re_dist.engine.job import open_job
from re_dist.engine.resources import Resources
from re_dist.errors import import_extra
from re_dist.io.inputs import open_rows
from re_dist.training.kmeans import train_kmeans
from re_dist.training.opq import train_opq
from re_dist.training.settings import KMeansSettings, OPQSettings

PHOTOGRAPHS = ["astronaut.png", "brick.png", "camera.png", "chelsea.png", "coffee.png", "coins.png", "grass.png", "gravel.png", "hubble_deep_field.jpg", "ihc.png", "moon.png", "motorcycle_left.png", "retina.jpg", "rocket.jpg"]
SUBSPACES = 8


def run_demo(count: int, resources: Resources) -> None:
    _say("computing SIFT descriptors")
    learn, heldout = _descriptors(count)
    k = min(1024, count // 64)
    floats, identity = learn.astype(np.float32), np.eye(learn.shape[1], dtype=np.float32)

    def line(name: str, train: Callable[[], tuple[np.ndarray, np.ndarray]]) -> None:
        began = time.perf_counter()
        rotation, codebooks = train()
        seconds = time.perf_counter() - began
        parts = np.split(heldout @ rotation, len(codebooks), axis=1)
        error = sum(faiss.knn(*pair, 1)[0].mean() for pair in zip(parts, codebooks, strict=True))
        print(f"{name:<42}{error:>15,.0f}{seconds:>9.1f}", flush=True)

    _say("starting Ray, and compiling the kernels if this machine has not yet")
    with tempfile.TemporaryDirectory(prefix="re-dist-") as folder, open_job(resources) as job:
        np.save(Path(folder, "learn.npy"), learn)
        rows = open_rows(Path(folder, "learn.npy"))
        train_kmeans(job, rows, KMeansSettings(k=64, steps=2, preset="fast"), "warm-kmeans")
        train_opq(job, rows, OPQSettings(m=SUBSPACES, steps=1, preset="fast"), "warm-opq")

        def our_kmeans() -> tuple[np.ndarray, np.ndarray]:
            return identity, train_kmeans(job, rows, KMeansSettings(k=k)).model.centroids[None]

        def our_opq() -> tuple[np.ndarray, np.ndarray]:
            model = train_opq(job, rows, OPQSettings(m=SUBSPACES)).model
            return model.rotation, model.codebooks

        print(f"{f'{len(learn):,} SIFT rows':<42}{'held-out error':>15}{'seconds':>9}")
        actors = f"re-dist, {job.pool.size} Ray actors"
        line(f"k-means, k = {k}: {actors}", our_kmeans)
        line(f"OPQ, M = {SUBSPACES}: {actors}", our_opq)
    line(f"k-means, k = {k}: FAISS", lambda: (identity, _faiss_kmeans(floats, k)[None]))
    line(f"OPQ, M = {SUBSPACES}: FAISS", lambda: _faiss_opq(floats))


def _descriptors(count: int) -> tuple[np.ndarray, np.ndarray]:
    """`count` rows to train on and a fifth as many held out, at random from the same images."""
    cv2, wanted, found = import_extra("cv2", "demo"), count + count // 5, []
    sift = cv2.SIFT_create(contrastThreshold=0.01)
    for image in _images():
        described = sift.detectAndCompute(image, None)[1]
        found += [] if described is None else [described.astype(np.uint8)]
        if sum(map(len, found)) >= wanted:
            break
    rows = np.random.default_rng(0).permutation(np.concatenate(found))[:wanted]
    return rows[len(rows) // 6 :], rows[: len(rows) // 6].astype(np.float32)


def _images() -> Iterator[np.ndarray]:
    """The photographs, then their mirror images and negatives, whose descriptors differ."""
    cv2, folder = import_extra("cv2", "demo"), Path(import_extra("skimage", "demo").__file__ or "")
    for negative, mirrored, name in itertools.product((False, True), (False, True), PHOTOGRAPHS):
        data = (folder.parent / "data" / name).read_bytes()
        image = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_GRAYSCALE)
        image = image[:, ::-1].copy() if mirrored else image
        yield 255 - image if negative else image


def _faiss_kmeans(rows: np.ndarray, k: int) -> np.ndarray:
    trainer = faiss.Kmeans(rows.shape[1], k)
    trainer.train(rows)
    return np.asarray(trainer.centroids)


def _faiss_opq(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    d = rows.shape[1]
    matrix, quantiser = faiss.OPQMatrix(d, SUBSPACES), faiss.ProductQuantizer(d, SUBSPACES, 8)
    matrix.pq = quantiser
    quantiser.cp.min_points_per_centroid = 1
    matrix.train(rows)
    codebooks = faiss.vector_to_array(quantiser.centroids).reshape(SUBSPACES, 256, -1)
    return faiss.vector_to_array(matrix.A).reshape(d, d).T, codebooks


def _say(message: str) -> None:
    print(f"demo: {message}", file=sys.stderr, flush=True)
