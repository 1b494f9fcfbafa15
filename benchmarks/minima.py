"""The k-means objective on the clustering sets: defaults, against bkmeans and scikit-learn."""

import time
from typing import Any

import numpy as np
from bkmeans import BKMeans
from scipy.spatial.distance import cdist
from sklearn import datasets
from sklearn.cluster import KMeans

import re_dist
from benchmarks.support.vectors import arguments, print_table, read

SETS = {
    "iris": 3,
    "wine": 3,
    "digits": 10,
    "cloud.csv": 10,
    "coil20.mat": 20,
    "spam.csv": 25,
    "s2.txt.gz": 15,
    "a3.txt.gz": 50,
    "unbalance.txt.gz": 8,
    "birch1.txt.gz": 100,
    "u1060.txt": 100,
}
TRAINERS: dict[str, Any] = {
    "re-dist": lambda k, seed: re_dist.KMeans(k, random_state=seed),
    "bkmeans": lambda k, seed: BKMeans(n_clusters=k, random_state=seed),
    "scikit-learn, n_init=10": lambda k, seed: KMeans(k, n_init=10, random_state=seed),
}


def mean_run(make: Any, rows: np.ndarray, k: int, seeds: int) -> tuple[float, float]:
    """The mean sum of squares and the mean seconds."""
    runs = []
    for seed in range(seeds):
        began = time.perf_counter()
        centroids = make(k, seed).fit(rows).cluster_centers_
        seconds = time.perf_counter() - began
        runs.append((cdist(rows, centroids, "sqeuclidean").min(axis=1).sum(), seconds))
    objective, seconds = np.mean(runs, axis=0)
    return objective, seconds


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    args = parser.parse_args()
    for make in TRAINERS.values():
        for k in (4, 40):
            make(k, 0).fit(np.random.default_rng(0).random((500, 2)))
    lines, totals = [], np.zeros(len(TRAINERS))
    for name in args.sets:
        if "." in name:
            rows = read(args.data / "clustering" / name, np.float64)
        else:
            rows = getattr(datasets, f"load_{name}")().data
        results = [mean_run(make, rows, SETS[name], args.seeds) for make in TRAINERS.values()]
        (ours, seconds), *others = results
        cells = [f"{objective / ours - 1:+.3%} in {time:.3f} s" for objective, time in others]
        lines.append([name.split(".")[0], SETS[name], f"{ours:.6g} in {seconds:.3f} s", *cells])
        totals += [time for _, time in results]
    print_table(["set", "k", *TRAINERS], [*lines, ["all", "", *(f"{t:.2f} s" for t in totals)]])


if __name__ == "__main__":
    main()
