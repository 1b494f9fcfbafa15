"""How near each hot pass is to the machine: on one thread, beside a matrix product and a scan."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import re_dist
from benchmarks.support.vectors import arguments, print_table, read, timed
from re_dist.core.schedule import Step
from re_dist.core.sharded import Chunk
from re_dist.quantisers.kmeans.candidates import closest
from re_dist.quantisers.kmeans.model import Clusters
from re_dist.quantisers.kmeans.parameters import Candidates
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from re_dist.quantisers.kmeans.step import KMeansProblem
from re_dist.quantisers.opq.codebooks import seed_codebooks
from re_dist.quantisers.opq.step import OPQProblem, Parameters
from re_dist.quantisers.score import Measure
from re_dist.vectors.rotations import random_rotation
from re_dist.vectors.statistics import data_statistics

K, PUSH = 1024, Step(0.5, 0.4)


def passes(x: np.ndarray, m: int):
    """Each pass's name, its task, and the multiply-adds that it stands for, for each value."""
    (n, d), chunk = x.shape, Chunk(0, x)
    stats = data_statistics(chunk, 0)
    centroids = re_dist.KMeans(K, preset="fast", random_state=0).fit(x).cluster_centers_
    yield "data statistics", lambda rows: data_statistics(rows, 0), 1
    kmeans = KMeansProblem(KMeansQuantiser(k=K).plan(n, d), stats, n, 0)
    start = kmeans.start(stats.normalisation.apply(centroids))
    yield None, kmeans.sweep(start, Step()), 0  # gives the rows their labels
    for width in (24, 64, 256):
        listed = replace(start, candidates=Candidates(closest(start.centroids, width)))
        yield (
            f"k-means, {width} candidates",
            kmeans.sweep(kmeans.prepare(listed, PUSH), PUSH),
            width,
        )
    yield f"exact labels, k = {K}", Measure(Clusters(centroids)), K
    opq, turn = (
        OPQProblem(stats.normalisation, n, np.eye(d), 0),
        random_rotation(d, np.random.default_rng(0)),
    )
    first = Parameters.first(turn, seed_codebooks(stats.sample @ turn, m, 256, 0))
    yield f"OPQ, M = {m}", opq.sweep(replace(first, loss=0.3), PUSH), 256 + d + m


def lines(name: str, x: np.ndarray, m: int):
    square, chunk = np.random.default_rng(0).random((1024, 1024), np.float32), Chunk(0, x)
    for label, task, products in passes(x, m):
        with threadpool_limits(1):
            seconds = timed(lambda: task(chunk), patience=0.8)[0]  # noqa: B023
            product = 1024**3 / timed(lambda: square @ square)[0]
            scan = timed(x.view(np.int64).max)[0]
        shares = x.size * products / seconds / product, scan / seconds
        if label:
            yield [name, label, f"{seconds / len(x) * 1e9:,.0f}", *(f"{s:.0%}" for s in shares)]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tables", type=Path, required=True, help="a folder that holds xlmr")
    args = parser.parse_args()
    sift, wide = read(args.data / "sift/learn.bvecs"), read(args.tables / "xlmr_base.npy")[:100_000]
    header = ["set", "pass", "ns a row", "of float32 products", "of a scan"]
    print_table(header, [*lines("SIFT", sift, 8), *lines("xlmr", wide, 48)])


if __name__ == "__main__":
    main()
