"""The sets that indexes are measured on: rows, queries, a metric, and a number of lists."""

import functools
from dataclasses import dataclass

import faiss
import numpy as np

from benchmarks.support.vectors import read

QUERIES = 2000


@dataclass(frozen=True)
class SearchSet:
    rows: np.ndarray
    queries: np.ndarray
    metric: str
    lists: int

    @property
    def faiss_metric(self) -> int:
        """The rows of the cosine sets have unit length."""
        return faiss.METRIC_L2 if self.metric == "l2" else faiss.METRIC_INNER_PRODUCT

    @functools.cached_property
    def truth(self) -> np.ndarray:
        centre = np.median(self.rows[:1000], axis=0) * (self.metric == "l2")
        return faiss.knn(self.queries - centre, self.rows - centre, 10, self.faiss_metric)[1]


def clumps(seed: int, d: int, count: int, share: float, width: float, lists: int) -> SearchSet:
    """A `share` of the rows in `count` flat clumps of unequal size, and the rest spread thinly."""
    rng, n, scales = np.random.default_rng(seed), 60_000 + QUERIES, 0.97 ** np.arange(d)
    rows, centres = rng.normal(size=(n, d)) * scales, rng.normal(size=(count, d)) * scales
    homes = np.where(rng.random(n) < share, rng.choice(count, n, p=rng.dirichlet([1] * count)), -1)
    for home, centre in enumerate(centres):
        size, axes = np.count_nonzero(homes == home), rng.normal(size=(16, d)) / 4
        offsets = 0.6 * rng.normal(size=(size, 16)) @ axes + 0.1 * rng.normal(size=(size, d))
        rows[homes == home] = centre + width * offsets
    return SearchSet(rows[QUERIES:].astype("f"), rows[:QUERIES].astype("f"), "l2", lists)


def load(name: str, args) -> SearchSet:
    def files(rows, queries, metric, lists):
        return SearchSet(read(rows), read(queries)[:QUERIES], metric, lists)

    def embeddings(metric):
        folder = args.data / "embeddings"
        return files(folder / "learn.npy", folder / "heldout.npy", metric, 256)

    def table(metric, lists):
        paths = (args.tables / f"{name}_{part}.npy" for part in ("base", "query"))
        return files(*paths, metric, lists)

    def odd():
        found, rng = embeddings("l2"), np.random.default_rng(0)
        if name == "long rows":
            found.rows[::200] *= 20
        else:
            for rows in (found.rows, found.queries):
                rows *= rng.lognormal(0, 1, (len(rows), 1)).astype("f")
        return found

    sift, million = args.data / "sift", args.sift1m
    return {
        "SIFT": lambda: files(sift / "learn.bvecs", sift / "heldout.bvecs", "l2", 256),
        "SIFT, a million": lambda: files(
            million / "sift_base.fvecs", million / "sift_query.fvecs", "l2", 1024
        ),
        "embeddings": lambda: embeddings("cosine"),
        "xlmr": lambda: table("cosine", 1024),
        "gpt2": lambda: table("ip", 256),
        "clumps": lambda: clumps(0, 64, 12, 0.6, 0.15, 256),
        "two clumps": lambda: clumps(1, 32, 2, 0.8, 0.05, 512),
        "many clumps": lambda: clumps(2, 96, 200, 0.5, 0.4, 256),
        "long rows": odd,
        "spread lengths": odd,
    }[name]()
