"""The paper's k-means tables and OPQ figure, with its own figures beside ours.

Each finished run is kept in the results folder and never computed again, so the benchmark can be
stopped and restarted. Empty that folder after a change to the algorithms or the data.
"""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

import re_dist
from benchmarks.support.vectors import arguments, as_table, opq_error, print_table, read
from harness import synthetic

RUNS = 50
MANY_RUNS = 2000
STEPS = (30, 100, 300, 1000)
MU0S = (0.5, 0.2, 0.1, 0.01)
MU0 = 0.1
TOLERANCE = 0.015
K = {"Cloud": 10, "COIL-20": 20, "A": synthetic.K_A, "B": synthetic.K_B}
BASELINES = ("random start", "k-means++", "Hartigan")

OPQ_STARTS = 5
OPQ_STEPS = (0, 30, 100, 300)
OPQ_STRIDE = 1
OPQ_PLAIN = 20

# The paper's mean, least and greatest relative error: BASELINES, then RE at MU0 for STEPS.
PAPER = {
    "Cloud": (
        (1.255, 1.003, 1.438),
        (1.000, 0.920, 1.097),
        (0.994, 0.920, 1.093),
        (0.980, 0.920, 1.031),
        (0.941, 0.920, 0.986),
        (0.926, 0.920, 0.983),
        (0.920, 0.920, 0.921),
    ),
    "COIL-20": (
        (0.999, 0.953, 1.076),
        (1.000, 0.962, 1.038),
        (0.990, 0.960, 1.021),
        (0.951, 0.939, 0.977),
        (0.945, 0.938, 0.960),
        (0.942, 0.938, 0.950),
        (0.941, 0.938, 0.956),
    ),
    "A": (
        (1.246, 1.102, 1.473),
        (1.000, 0.944, 1.081),
        (0.925, 0.881, 0.981),
        (0.902, 0.875, 0.942),
        (0.862, 0.846, 0.873),
        (0.846, 0.836, 0.856),
        (0.840, 0.831, 0.850),
    ),
    "B": (
        (4.277, 0.552, 22.680),
        (1.000, 0.552, 8.743),
        (1.000, 0.552, 8.743),
        (1.493, 0.552, 6.777),
        (0.789, 0.552, 2.500),
        (0.708, 0.552, 2.500),
        (0.630, 0.552, 2.500),
    ),
}
# The paper's mean relative error: a row for each of STEPS, a column for each of MU0S.
PAPER_GRID = {
    "A": (
        (0.905, 0.894, 0.902, 0.921),
        (0.854, 0.856, 0.862, 0.876),
        (0.843, 0.844, 0.846, 0.854),
        (0.837, 0.839, 0.840, 0.843),
    ),
    "B": (
        (2.699, 1.758, 1.493, 0.998),
        (2.784, 1.209, 0.789, 0.630),
        (2.722, 1.036, 0.708, 0.552),
        (2.749, 0.994, 0.630, 0.552),
    ),
}

Table = tuple[list[str], list[list[object]]]


@cache
def load(data: Path, name: str) -> np.ndarray:
    if name == "Cloud":
        return read(data / "clustering/cloud.csv", np.float64)
    if name == "COIL-20":
        return read(data / "clustering/coil20.mat")
    if name in ("learn", "heldout"):
        return read(data / f"sift/{name}.bvecs")
    return {"A": synthetic.synthetic_a, "B": synthetic.synthetic_b}[name]()


@dataclass(frozen=True)
class KMeansCell:
    """One method on one set. Only RE has `steps` and `mu0`."""

    name: str
    method: str
    steps: int = 0
    mu0: float = MU0
    many: bool = False

    @property
    def label(self) -> str:
        return f"RE, T = {self.steps}" if self.method == "RE" else self.method

    @property
    def key(self) -> str:
        schedule = f"-{self.steps}-{self.mu0}" if self.method == "RE" else ""
        return f"{self.name}-{self.method}{schedule}{'-many' * self.many}".replace(" ", "-")

    @property
    def runs(self) -> int:
        return MANY_RUNS if self.many else 10 if self.method == "re-dist defaults" else RUNS

    def run(self, data: Path, seed: int) -> float:
        """The sum of squares, measured in float64 without the product."""
        centroids = self.centroids(data, seed)
        return float(cdist(load(data, self.name), centroids, "sqeuclidean").min(axis=1).sum())

    def centroids(self, data: Path, seed: int) -> np.ndarray:
        # Imported here, so that showing finished runs is quick.
        from sklearn.cluster import kmeans_plusplus

        from harness.hartigan import hartigan

        rows, k = load(data, self.name), K[self.name]
        if self.method == "re-dist defaults":
            return re_dist.KMeans(k, threads=1, random_state=seed).fit(rows).cluster_centers_
        init: Any = "random"
        if self.method in ("k-means++", "Hartigan"):
            # One trial a centroid is the original k-means++; scikit-learn's default is greedy.
            init = kmeans_plusplus(rows, k, n_local_trials=1, random_state=seed)[0]
        model = re_dist.KMeans(
            k, pure=True, init=init, steps=self.steps, mu0=self.mu0, threads=1, random_state=seed
        )
        centroids = model.fit(rows).cluster_centers_
        return hartigan(rows, centroids) if self.method == "Hartigan" else centroids


@dataclass(frozen=True)
class OPQCell:
    """`steps` of RE, then `plain` alternating ones, on every `stride`th SIFT row."""

    steps: int
    plain: int
    stride: int
    runs = OPQ_STARTS

    @property
    def label(self) -> str:
        return f"RE, T = {self.steps}" if self.steps else "alternating"

    @property
    def key(self) -> str:
        return f"OPQ-{self.steps}-{self.plain}-{self.stride}"

    def run(self, data: Path, seed: int) -> dict[str, Any]:
        learn, heldout = (load(data, name)[:: self.stride].copy() for name in ("learn", "heldout"))
        model = re_dist.OPQ(
            8,
            pure=True,
            init="identity",
            steps=self.steps,
            mu0=0.5,
            max_iter=self.plain,
            tol=0,
            threads=1,
            random_state=seed,
        ).fit(learn)
        return {
            "history": [step["error"] for step in model.report_["history"]],
            "learn": opq_error(learn, model.rotation_, model.codebooks_),
            "held out": opq_error(heldout, model.rotation_, model.codebooks_),
        }


Cell = KMeansCell | OPQCell


def comparison_cells(name: str) -> list[KMeansCell]:
    return [
        *(KMeansCell(name, method) for method in BASELINES),
        *(KMeansCell(name, "RE", steps) for steps in STEPS),
        KMeansCell(name, "re-dist defaults"),
    ]


def grid_cells(name: str) -> list[list[KMeansCell]]:
    return [[KMeansCell(name, "RE", steps, mu0) for mu0 in MU0S] for steps in STEPS]


def opq_cells(steps: tuple[int, ...] = OPQ_STEPS, stride: int = OPQ_STRIDE) -> list[OPQCell]:
    """Alternating, at T = 0, gets as many iterations as the longest run of RE."""
    longest = 1 + max(steps) + OPQ_PLAIN
    return [OPQCell(t, OPQ_PLAIN if t else longest, stride) for t in steps]


@dataclass(frozen=True)
class Results:
    """Runs with seeds 0, 1, …, at most `most_runs` a cell, kept in `folder` if there is one.

    Without `computes`, a cell has only the runs that the folder holds, which may be none.
    """

    data: Path
    folder: Path | None = None
    most_runs: int = MANY_RUNS
    computes: bool = True
    _known: dict[Cell, list[Any]] = field(default_factory=dict, init=False)

    def of(self, cell: Cell) -> list[Any]:
        return list(self.each(cell))

    def each(self, cell: Cell) -> Iterator[Any]:
        path = self.folder / f"{cell.key}.json" if self.folder else None
        if cell not in self._known:
            self._known[cell] = json.loads(path.read_text()) if path and path.exists() else []
        known = self._known[cell]
        for seed in range(min(cell.runs, self.most_runs)):
            if seed == len(known):
                if not self.computes:
                    return
                known.append(cell.run(self.data, seed))
                if path:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    draft = path.with_suffix(f".{os.getpid()}")
                    draft.write_text(json.dumps(known))
                    draft.replace(path)
            yield known[seed]

    def relative(self, cell: KMeansCell) -> np.ndarray:
        """Each run's objective over the mean of k-means++, which is the paper's measure."""
        return np.array(self.of(cell)) / np.mean(self.of(KMeansCell(cell.name, "k-means++")))


def comparison(results: Results, name: str, longest: int = max(STEPS)) -> Table:
    """Mean, least and greatest relative error, ours then the paper's."""
    lines = []
    for cell, paper in zip_longest(comparison_cells(name), PAPER[name]):
        if cell.steps <= longest:
            errors = results.relative(cell)
            ours = [f"{value:.3f}" for value in _summary(errors)] or ["not run", "", ""]
            theirs = [f"{value:.3f}" for value in paper] if paper else [""] * 3
            lines.append([cell.label, len(errors), *chain(*zip(ours, theirs, strict=True))])
    return [
        f"{name}, k = {K[name]}",
        "runs",
        "mean",
        "paper",
        "min",
        "paper",
        "max",
        "paper",
    ], lines


def _summary(errors: np.ndarray) -> tuple[float, ...]:
    return (errors.mean(), errors.min(), errors.max()) if len(errors) else ()


def agreement(results: Results) -> Table:
    """RE at T = 300 against the paper. Cloud's noisy divisor is also taken from many more runs."""
    lines: list[list[object]] = []
    for name, many in (("Cloud", False), ("COIL-20", False), ("Cloud", True)):
        ours = np.array(results.of(KMeansCell(name, "RE", 300)))
        divisor = np.array(results.of(KMeansCell(name, "k-means++", many=many)))
        ratio = ours.mean() / divisor.mean()
        noise = ratio * np.hypot(*(x.std() / x.mean() / np.sqrt(len(x)) for x in (ours, divisor)))
        theirs = PAPER[name][len(BASELINES) + STEPS.index(300)][0]
        gap = f"{ratio - theirs:+.4f}", "yes" if abs(ratio - theirs) <= TOLERANCE else "no"
        lines.append([name, f"{len(divisor):,}", f"{ratio:.4f} ± {noise:.4f}", theirs, *gap])
    return ["set", "runs of k-means++", "RE, T = 300", "paper", "gap", f"within {TOLERANCE}"], lines


def grid(results: Results, name: str, longest: int = max(STEPS)) -> Table:
    """RE's mean relative error and count of runs over μ₀ and T, with the paper's in brackets."""
    lines = []
    for steps, cells, papers in zip(STEPS, grid_cells(name), PAPER_GRID[name], strict=True):
        if steps <= longest:
            line: list[object] = [f"T = {steps}"]
            for errors, paper in zip(map(results.relative, cells), papers, strict=True):
                ours = f"{errors.mean():.3f}, n = {len(errors)}" if len(errors) else "not run"
                line.append(f"{ours} ({paper:.3f})")
            lines.append(line)
    return [f"{name}, k = {K[name]}", *(f"μ₀ = {mu0}" for mu0 in MU0S)], lines


def opq_table(results: Results, cells: list[OPQCell]) -> Table:
    """The finished models' mean squared error a row, and its change from the first cell."""
    lines: list[list[object]] = [
        [cell.label, len(results.of(cell)), len(results.of(cell)[0]["history"])] for cell in cells
    ]
    for rows in ("learn", "held out"):
        errors = [np.array([run[rows] for run in results.of(cell)]) for cell in cells]
        for line, error in zip(lines, errors, strict=True):
            change = error.mean() / errors[0].mean() - 1
            line += [
                f"{error.mean():,.0f} ± {error.std():,.0f}",
                f"{change:+.1%}" if change else "",
            ]
    return [
        "OPQ",
        "starts",
        "iterations",
        "training rows",
        "change",
        "held-out rows",
        "change",
    ], lines


def markdown(table: Table) -> str:
    return as_table(*table) + "\n"


def results_folder() -> Path | None:
    return Path(folder) if (folder := os.environ.get("RE_DIST_RESULTS")) else None


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument(
        "--results",
        type=Path,
        default=results_folder(),
        help="a folder that keeps finished runs (default: $RE_DIST_RESULTS, or keep none)",
    )
    parser.add_argument("--sets", nargs="+", choices=[*K, "OPQ"], default=[*K, "OPQ"])
    args = parser.parse_args()
    results = Results(args.data, args.results)
    for name in args.sets:
        print_table(
            *opq_table(results, opq_cells()) if name == "OPQ" else comparison(results, name)
        )
        if name in PAPER_GRID:
            print_table(*grid(results, name))
    if {"Cloud", "COIL-20"} <= set(args.sets):
        print_table(*agreement(results))


if __name__ == "__main__":
    main()
