"""The demo: SIFT descriptors of scikit-image's photographs, trained on Ray and by FAISS."""

import itertools
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from re_dist.engine.job import open_job
from re_dist.engine.resources import Resources
from re_dist.errors import import_extra
from re_dist.io.inputs import open_rows
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from re_dist.quantisers.opq.quantiser import OPQQuantiser
from re_dist.quantisers.protocol import Model
from re_dist.quantisers.trainer import train

PHOTOGRAPHS = (
    *("astronaut.png", "brick.png", "camera.png", "chelsea.png", "coffee.png", "coins.png"),
    *("grass.png", "gravel.png", "hubble_deep_field.jpg", "ihc.png", "moon.png"),
    *("motorcycle_left.png", "retina.jpg", "rocket.jpg"),
)
SUBSPACES = 8

Reconstruct = Callable[[np.ndarray], np.ndarray]


def run_demo(count: int, resources: Resources) -> None:
    _say("computing SIFT descriptors")
    learn, heldout = _descriptors(count)
    few = learn[: len(learn) * 3 // 10]  # on all of them, FAISS's OPQ alone takes a minute
    k = min(1024, count // 64)
    kmeans, opq = (
        f"k-means, k = {k}, {len(learn):,} rows",
        f"OPQ, M = {SUBSPACES}, {len(few):,} rows",
    )

    def line(work: str, trainer: str, fit: Callable[[], Reconstruct]) -> None:
        began = time.perf_counter()
        reconstruct = fit()
        seconds = time.perf_counter() - began
        error = np.square(heldout - reconstruct(heldout)).sum(axis=1).mean()
        print(f"{work:<34}{trainer:<22}{error:>15,.0f}{seconds:>9.1f}", flush=True)

    _say("starting Ray")
    with open_job(resources) as job:
        rows, few_rows = open_rows(learn), open_rows(few)
        print(f"{'held-out error':>71}{'seconds':>9}")
        ours = f"re-dist, {job.pool.size} Ray actors"
        line(kmeans, ours, lambda: _decoded(train(job, rows, KMeansQuantiser(k=k)).model))
        line(opq, ours, lambda: _decoded(train(job, few_rows, OPQQuantiser(m=SUBSPACES)).model))
    line(kmeans, "FAISS", lambda: _faiss_kmeans(learn.astype(np.float32), k))
    line(opq, "FAISS", lambda: _faiss_opq(few.astype(np.float32)))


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


def _decoded(model: Model) -> Reconstruct:
    return lambda rows: model.decode(model.encode(rows))


def _faiss_kmeans(rows: np.ndarray, k: int) -> Reconstruct:
    trainer: Any = faiss.Kmeans(rows.shape[1], k)
    trainer.train(rows)
    return lambda others: trainer.centroids[trainer.assign(others)[1]]


def _faiss_opq(rows: np.ndarray) -> Reconstruct:
    index: Any = faiss.index_factory(rows.shape[1], f"OPQ{SUBSPACES},PQ{SUBSPACES}np")
    index.train(rows)
    return lambda others: index.sa_decode(index.sa_encode(others))


def _say(message: str) -> None:
    print(f"demo: {message}", file=sys.stderr, flush=True)
