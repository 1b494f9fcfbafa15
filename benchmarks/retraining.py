"""Training that goes on: from earlier centroids, and batch by batch. Both beside scikit-learn."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn import cluster
from threadpoolctl import threadpool_limits

import re_dist
from benchmarks.support.vectors import arguments, figure, kmeans_error, print_table, read
from re_dist.engine.machine import limit_cores

K, BATCH, SEEDS = 256, 2048, range(3)


def main() -> None:
    data = arguments(__doc__).parse_args().data
    sift = read(data / "sift/learn.bvecs")
    header = ["earlier centroids", "retrained by", "labels kept", "error"]
    print_table(header, warm_starts(sift[:20_000], sift[:21_000]))
    header = ["rows", "order", "MiniBatchKMeans", "s", "partial_fit", "s", "fit"]
    print_table(header, streams(sift, data))


def warm_starts(old: np.ndarray, new: np.ndarray) -> Iterator[list[object]]:
    trainers = {"scikit-learn": cluster.KMeans, "re-dist": re_dist.KMeans}
    for first, earlier in trainers.items():
        before = earlier(64, random_state=0).fit(old)
        for second, later in trainers.items():
            after = later(64, init=before.cluster_centers_).fit(new)
            kept = np.mean(after.labels_[: len(old)] == before.labels_)
            yield [first, second, f"{kept:.1%}", figure(kmeans_error(new, after.cluster_centers_))]


def streams(sift: np.ndarray, data: Path) -> Iterator[list[object]]:
    """The error of all the rows after one pass. Sorted rows come one of 16 topics at a time."""
    for name, rows in (("SIFT", sift), ("text", read(data / "embeddings/learn.npy"))):
        whole = kmeans_error(rows, re_dist.KMeans(K, random_state=0).fit(rows).cluster_centers_)
        topics = cluster.MiniBatchKMeans(16, random_state=0).fit_predict(rows)
        shuffled = np.random.default_rng(0).permutation(len(rows))
        orders = {"shuffled": shuffled, "sorted": shuffled[np.argsort(topics[shuffled])]}
        for order, places in orders.items():
            line: list[object] = [name, order]
            for kind in (cluster.MiniBatchKMeans, re_dist.KMeans):
                errors, seconds = np.transpose([one_pass(kind, rows[places], s) for s in SEEDS])
                line += [figure(errors.mean()), f"{np.median(seconds):.2f}"]
            yield [*line, figure(whole)]


def one_pass(kind: type, rows: np.ndarray, seed: int) -> tuple[float, float]:
    """The error, and the processor time on one thread."""
    model, began = kind(K, random_state=seed), time.process_time()
    with threadpool_limits(1), limit_cores(1):
        for at in range(0, len(rows), BATCH):
            model.partial_fit(rows[at : at + BATCH])
    seconds = time.process_time() - began
    return kmeans_error(rows, model.cluster_centers_), seconds


if __name__ == "__main__":
    main()
