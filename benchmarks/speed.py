"""Held-out error against training time, for re-dist and its peers on the same cores.

Every trainer gets the same float32 array and is timed from there to its model.
"""

import json
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import re_dist
from benchmarks.support import peers
from benchmarks.support.vectors import (
    arguments,
    figure,
    kmeans_error,
    opq_error,
    print_table,
    read,
    timed,
)

Trainers = dict[str, Callable[[np.ndarray, int], Any]]


def our_kmeans(rows: np.ndarray, k: int, seed: int = 0, **options: Any) -> np.ndarray:
    return re_dist.KMeans(k, random_state=seed, **options).fit(rows).cluster_centers_


def our_opq(rows: np.ndarray, m: int, seed: int = 0, **options: Any) -> tuple[np.ndarray, ...]:
    model = re_dist.OPQ(m, random_state=seed, **options).fit(rows)
    return model.rotation_, model.codebooks_


def presets(train: Callable[..., Any], *names: str) -> Trainers:
    """`fast` runs on three seeds."""
    return {
        "re-dist fast, steps=3": partial(train, preset="fast", steps=3),
        **{f"re-dist fast, seed {i}": partial(train, preset="fast", seed=i) for i in range(3)},
        **{f"re-dist {name}": partial(train, preset=name) for name in names},
    }


FAISS, FAISS_OPQ, FROM_IDENTITY = "faiss.Kmeans", "FAISS OPQ", "FAISS OPQ, identity start"
TWO_LEVELS = "superkmeans, hierarchical"
hierarchical = partial(peers.super_kmeans, hierarchical=True)
flat = partial(peers.super_kmeans, hierarchical=False)
# Our rows run between those of the two main peers, so that all meet the same load on the machine.
KMEANS: Trainers = {
    TWO_LEVELS: hierarchical,
    **presets(our_kmeans, "balanced"),
    FAISS: peers.faiss_kmeans,
    "faiss.Kmeans, 10 iterations, 32 rows a centroid": partial(
        peers.faiss_kmeans, niter=10, max_points_per_centroid=32
    ),
    "rabitqlib, 3 iterations": partial(peers.rabitq_kmeans, niter=3),
}
MANY: Trainers = {
    name: KMEANS[name] for name in (TWO_LEVELS, "re-dist fast, steps=3", "re-dist fast, seed 0")
}
SLOWER_PEERS: Trainers = {
    "superkmeans, flat": flat,
    "superkmeans, flat, RaBitQ": partial(flat, quantizer="rabitq"),
    "rabitqlib": peers.rabitq_kmeans,
}
SLOWEST_PEERS: Trainers = {
    "superkmeans, flat, all rows": partial(flat, sampling_fraction=1.0),
    "faiss.SuperKmeans": peers.faiss_super,
    "scikit-learn KMeans, random start": partial(peers.sklearn_kmeans, init="random"),
    "scikit-learn MiniBatchKMeans, random start": partial(peers.sklearn_minibatch, init="random"),
}
EVERY_PEER = KMEANS | SLOWER_PEERS | SLOWEST_PEERS
OPQ: Trainers = {
    **presets(our_opq, "balanced"),
    FAISS_OPQ: peers.faiss_opq,
    "FAISS PQ": peers.faiss_pq,
}
SIFT_OPQ: Trainers = {
    **presets(our_opq, "balanced", "best"),
    FROM_IDENTITY: partial(peers.faiss_opq, identity=True),
    f"{FROM_IDENTITY}, 10 iterations": partial(peers.faiss_opq, identity=True, niter=10),
    "FAISS PQ": peers.faiss_pq,
}


@dataclass(frozen=True)
class Case:
    """`size` is k or M. Speed-ups are against the trainer named `baseline`."""

    title: str
    data: str
    size: int
    trainers: Trainers
    baseline: str = FAISS


CASES = {
    "sift": Case(
        "k-means, 100,000 SIFT rows", "sift", 1024, presets(our_kmeans, "best") | EVERY_PEER
    ),
    "million": Case("k-means, a million SIFT rows", "1m", 4096, KMEANS),
    "lists": Case("k-means, a million SIFT rows, k = 65,536", "1m", 65_536, MANY, TWO_LEVELS),
    "text": Case("k-means, 50,000 × 384", "text", 1024, EVERY_PEER),
    "xlmr": Case("k-means, 240,000 × 768", "xlmr", 1024, KMEANS | SLOWER_PEERS),
    "pairs": Case("k-means, 45,000 × 1,536", "pairs", 1024, KMEANS | SLOWER_PEERS),
    "sift-opq": Case("OPQ, 100,000 SIFT rows", "sift", 8, SIFT_OPQ, FROM_IDENTITY),
    "text-opq": Case("OPQ, 50,000 × 384", "text", 48, OPQ, FAISS_OPQ),
}


def files_of(name: str, args: Namespace) -> tuple[Path, Path] | None:
    """Those of the rows to learn from and of the rows held out, if their folder was named."""
    heldout = args.data / "sift/heldout.bvecs"
    if name == "text":
        return args.data / "embeddings/learn.npy", args.data / "embeddings/heldout.npy"
    if name == "sift":
        return args.data / "sift/learn.bvecs", heldout
    if name == "1m":
        return args.sift1m and (args.sift1m / "sift_base.fvecs", heldout)
    return args.tables and (args.tables / f"{name}_base.npy", args.tables / f"{name}_query.npy")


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
    ours = [point for name, point in results.items() if name.startswith("re-dist")]
    for name, (seconds, error) in results.items():
        if not any(s <= seconds and e <= error for s, e in ours):
            print(f"No row of ours is both as quick and as low as: {name}\n")


def draw(finished: dict[str, dict[str, tuple[float, float]]], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    lines = -(-len(finished) // 2)
    picture = Figure(figsize=(11, 3.3 * lines + 0.6), layout="constrained")
    styles: dict[str, tuple[str, str]] = {}
    legend = {}
    for place, (key, results) in enumerate(finished.items(), start=1):
        axes = picture.add_subplot(lines, 2, place, title=CASES[key].title, xscale="log")
        results = {name.removesuffix(", seed 0"): point for name, point in results.items()}
        ours = sorted(p for name, p in results.items() if "re-dist" in name and "seed" not in name)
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
        where = {"loc": "center", "bbox_to_anchor": (0.78, 0.5 / lines), "fontsize": 8}
    picture.legend(legend.values(), legend.keys(), frameon=False, **where)
    picture.savefig(path, dpi=90)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--results", type=Path, default=Path("results/speed"), help="kept rows")
    parser.add_argument("--only", nargs="+", default=[], help="trainers to run, such as 're-dist*'")
    parser.add_argument("--tables", type=Path, help="a folder that holds the xlmr and pairs sets")
    args = parser.parse_args()
    args.results.mkdir(parents=True, exist_ok=True)
    finished = {}
    for key in args.cases:
        case, file = CASES[key], args.results / f"{key}.json"
        if (files := files_of(case.data, args)) is None:
            print(f"{case.title}: needs --sift1m or --tables\n")
            continue
        run_case(case, *map(read, files), file, args.only)
        results = json.loads(file.read_text())
        finished[key] = {name: tuple(results[name]) for name in case.trainers if name in results}
        show(case, finished[key])
    draw(finished, args.results / "speed.png")


if __name__ == "__main__":
    main()
