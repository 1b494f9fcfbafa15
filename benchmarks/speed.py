"""Held-out error against training time, for re-dist and its peers on the same cores.

Every trainer gets the same float32 array and is timed from there to its model.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import re_dist
from benchmarks import peers
from benchmarks.vectors import arguments, figure, kmeans_error, opq_error, print_table, read, timed

Trainers = dict[str, Callable[[np.ndarray, int], Any]]


def our_kmeans(rows: np.ndarray, k: int, **options: Any) -> np.ndarray:
    return re_dist.KMeans(k, random_state=0, **options).fit(rows).cluster_centers_


def our_opq(rows: np.ndarray, m: int, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    model = re_dist.OPQ(m, random_state=0, **options).fit(rows)
    return model.rotation_, model.codebooks_


def presets(train: Callable[..., Any], *names: str) -> Trainers:
    shortest = {"re-dist fast, steps=3": partial(train, preset="fast", steps=3)}
    return shortest | {f"re-dist {name}": partial(train, preset=name) for name in names}


QUICK_PEERS: Trainers = {
    "faiss.Kmeans": peers.faiss_kmeans,
    "faiss.Kmeans, 10 iterations, 32 rows a centroid": partial(
        peers.faiss_kmeans, niter=10, max_points_per_centroid=32
    ),
    "superkmeans": peers.super_kmeans,
    "superkmeans, all rows, flat": partial(
        peers.super_kmeans, sampling_fraction=1.0, hierarchical=False
    ),
    "scikit-learn MiniBatchKMeans, random start": partial(peers.sklearn_minibatch, init="random"),
}
KMEANS = {
    **presets(our_kmeans, "fast", "balanced"),
    **QUICK_PEERS,
    "faiss.SuperKmeans": peers.faiss_super,
    "scikit-learn KMeans, random start": partial(peers.sklearn_kmeans, init="random"),
}
SIFT_KMEANS = {
    **presets(our_kmeans, "fast", "balanced", "best"),
    **KMEANS,
    "scikit-learn KMeans": peers.sklearn_kmeans,
}
# On a million rows the two slowest peers are cut short.
LARGE_KMEANS = {
    **presets(our_kmeans, "fast", "balanced"),
    **QUICK_PEERS,
    "faiss.SuperKmeans, 3 iterations": partial(peers.faiss_super, niter=3),
    "scikit-learn KMeans, random start, 3 iterations": partial(
        peers.sklearn_kmeans, init="random", max_iter=3
    ),
}
OPQ = {
    **presets(our_opq, "fast", "balanced"),
    "FAISS PQ": peers.faiss_pq,
    "FAISS OPQ": peers.faiss_opq,
}
SIFT_OPQ = {
    **presets(our_opq, "fast", "balanced", "best"),
    "re-dist steps=100": partial(our_opq, steps=100),
    **OPQ,
    "FAISS OPQ, identity start": partial(peers.faiss_opq, identity=True),
    "FAISS OPQ, identity start, 10 iterations": partial(peers.faiss_opq, identity=True, niter=10),
}


@dataclass(frozen=True)
class Case:
    """`size` is k or M. Speed-ups are against the trainer named `baseline`."""

    title: str
    data: str
    size: int
    trainers: Trainers
    baseline: str


CASES = {
    "sift": Case("k-means, 100,000 SIFT rows, k = 1024", "sift", 1024, SIFT_KMEANS, "faiss.Kmeans"),
    "million": Case(
        "k-means, a million SIFT rows, k = 4096", "1m", 4096, LARGE_KMEANS, "faiss.Kmeans"
    ),
    "text": Case("k-means, 50,000 embeddings, k = 1024", "text", 1024, KMEANS, "faiss.Kmeans"),
    "sift-opq": Case(
        "OPQ, 100,000 SIFT rows, M = 8", "sift", 8, SIFT_OPQ, "FAISS OPQ, identity start"
    ),
    "text-opq": Case("OPQ, 50,000 embeddings, M = 48", "text", 48, OPQ, "FAISS OPQ"),
}


def load(name: str, data: Path, sift1m: Path) -> tuple[np.ndarray, np.ndarray]:
    if name == "text":
        return read(data / "embeddings/learn.npy"), read(data / "embeddings/heldout.npy")
    learn = data / "sift/learn.bvecs" if name == "sift" else sift1m / "sift_base.fvecs"
    return read(learn), read(data / "sift/heldout.bvecs")


def run_case(
    case: Case, learn: np.ndarray, heldout: np.ndarray, file: Path, only: list[str]
) -> None:
    """Add to `file` the trainers that it lacks, or else run just those that `only` matches."""
    results = json.loads(file.read_text()) if file.exists() else {}
    our_kmeans(learn[:9000], 64, steps=6), our_opq(learn[:2000], 8, steps=2)  # loads the kernels
    for name, train in case.trainers.items():
        if any(fnmatch(name, pattern) for pattern in only) if only else name not in results:
            seconds, model = timed(partial(train, learn, case.size))
            is_opq = isinstance(model, tuple)
            error = opq_error(heldout, *model) if is_opq else kmeans_error(heldout, model)
            results[name] = seconds, error
            file.write_text(json.dumps(results))


def show(case: Case, results: dict[str, tuple[float, float]]) -> None:
    base_seconds, base_error = results[case.baseline]
    print(f"### {case.title}\n")
    print_table(
        ["trainer", "seconds", "held-out error", "against the baseline", "speed-up"],
        (
            [name, f"{s:.2f}", figure(e), f"{e / base_error - 1:+.2%}", f"{base_seconds / s:.1f}×"]
            for name, (s, e) in results.items()
        ),
    )


def draw(finished: dict[str, dict[str, tuple[float, float]]], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    lines = -(-len(finished) // 2)
    picture = Figure(figsize=(11, 3.3 * lines + 0.6), layout="constrained")
    styles: dict[str, tuple[str, str]] = {}
    legend = {}
    for place, (key, results) in enumerate(finished.items(), start=1):
        axes = picture.add_subplot(lines, 2, place, title=CASES[key].title, xscale="log")
        ours = sorted(point for name, point in results.items() if name.startswith("re-dist"))
        (legend["re-dist"],) = axes.plot(*zip(*ours, strict=True), "o-", color="black")
        for preset in ("fast", "balanced", "best"):
            if point := results.get(f"re-dist {preset}"):
                axes.annotate(preset, point, (4, 5), textcoords="offset points")
        for name, point in results.items():
            if not name.startswith("re-dist"):
                style = f"C{len(styles) % 10}", "s^vD"[len(styles) % 4]
                colour, marker = styles.setdefault(name, style)
                (legend[name],) = axes.plot(*point, marker, color=colour)
        axes.axhline(results[CASES[key].baseline][1], color="0.7", linewidth=1, zorder=0)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set(xlabel="seconds", ylabel="held-out squared error")
    where: dict[str, Any] = {"loc": "outside lower center", "ncols": 3}
    if len(finished) % 2:
        where = {"loc": "center", "bbox_to_anchor": (0.78, 0.5 / lines)}
    picture.legend(legend.values(), legend.keys(), frameon=False, **where)
    picture.savefig(path, dpi=90)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--results", type=Path, default=Path("results/speed"), help="kept rows")
    parser.add_argument("--only", nargs="+", default=[], help="trainers to run, such as 're-dist*'")
    args = parser.parse_args()
    args.results.mkdir(parents=True, exist_ok=True)
    finished = {}
    for key in args.cases:
        case, file = CASES[key], args.results / f"{key}.json"
        if case.data == "1m" and args.sift1m is None:
            print(f"{case.title}: needs --sift1m\n")
            continue
        run_case(case, *load(case.data, args.data, args.sift1m), file, args.only)
        results = json.loads(file.read_text())
        finished[key] = {name: tuple(results[name]) for name in case.trainers if name in results}
        show(case, finished[key])
    draw(finished, args.results / "speed.png")


if __name__ == "__main__":
    main()
