"""The figures in docs/registration.md.

python -m benchmarks.registration --data ../shared/data [SECTION ...]
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import re_dist
from benchmarks.support.vectors import as_table
from harness.poses import (
    ANGLES,
    BUN045_POSE,
    CUTS,
    GO_ICP_POSE,
    SCENARIOS,
    distance,
    go_icp_trials,
    is_right,
    load_model,
    load_street,
    objective,
    solve,
    successes,
)
from harness.scans import SHAPES, Pair, paper_trials, scan_pair
from harness.scenes import PLACES, STARTS, scene_pair
from re_dist.registration import RegistrationWarning

# By T: the successes at each angle, and the mean number of iterations.
PAPER = {
    0: ((26, 4, 1), 46.7),
    30: ((46, 25, 2), 47.4),
    100: ((49, 31, 5), 110.1),
    300: ((49, 33, 6), 310.2),
    1000: ((49, 36, 6), 1008),
}
PAPER_SECONDS = (0.551, 0.231)
# small_gicp's voxel and its farthest match, in metres. The first are its defaults.
PEER_SETTINGS = ((0.25, 1.0), (0.1, 0.5), (0.05, 0.2))
OVERLAPS = (0.3, 0.5, 0.7, 0.9)
SCENE_SEEDS = range(200, 224)  # those below 200 served for choosing the defaults


def paper_table(results: dict[int, tuple[np.ndarray, float]]) -> str:
    rows = [
        [
            f"RE, T = {steps}" if steps else "ICP",
            *(", ".join(map(str, row)) for row in (PAPER[steps][0], *counts)),
            counts.sum(),
            f"{counts.sum() / max(results[0][0].sum(), 1):.2f}×",
            f"{iterations:.1f} ({PAPER[steps][1]})",
        ]
        for steps, (counts, iterations) in results.items()
    ]
    cuts = [f"cut {cut}" for cut in CUTS]
    return table(["", "paper", *cuts, "all cuts", "over ICP", "iterations (paper)"], rows)


def go_icp_table(results: dict[str, np.ndarray]) -> str:
    plain, expanded = PAPER_SECONDS
    rows = [["paper", "50", "50", plain, expanded, f"{plain / expanded:.1f}"]]
    for name, runs in (results | {"all": np.concatenate(list(results.values()))}).items():
        solved = ((runs[..., 0] < 1) & (runs[..., 2] == 1)).sum(axis=0)
        plain, expanded = runs[..., 1].mean(axis=0)
        rows.append([name, *solved, f"{plain:.3f}", f"{expanded:.3f}", f"{plain / expanded:.1f}"])
    return table(["cut", "successes, ICP", "with RE", "seconds, ICP", "with RE", "ratio"], rows)


def paper(data: Path, trials: int = 50) -> str:
    model = load_model(data)
    return paper_table({steps: successes(model, steps, trials) for steps in PAPER})


def goicp(data: Path, trials: int = 50) -> str:
    model = load_model(data)
    return go_icp_table({cut: go_icp_trials(model, cut, trials) for cut in CUTS})


def peers(data: Path, trials: int = 50) -> str:
    """Each method on one thread, in turn on each trial, with the building of its tree."""
    import small_gicp

    def theirs(pair: Pair, **limit: int) -> np.ndarray:
        target, source = small_gicp.PointCloud(pair.target), small_gicp.PointCloud(pair.source)
        return small_gicp.align(
            target,
            source,
            small_gicp.KdTree(target),
            registration_type="ICP",
            max_correspondence_distance=10,  # no match is refused, as in the paper
            **limit,
        ).T_target_source

    def ours(pair: Pair, **settings: float) -> np.ndarray:
        return attempted(pair, threads=1, **settings).transform

    methods: dict[str, Callable[[Pair], np.ndarray]] = {
        "small_gicp ICP, until it converges": partial(theirs, max_iterations=200),
        "small_gicp ICP, its default 20 iterations": theirs,
        "RE-ICP solver, T = 30": lambda pair: solve(pair, 30).pose.matrix(),
        "`register(overlap=1, polish=False)`": partial(ours, overlap=1, polish=False),
        "`register()`": ours,
    }
    model = load_model(data)
    pairs = [p for c, a in product(CUTS, ANGLES) for p in paper_trials(model, c, a, trials)]
    for method in methods.values():
        method(pairs[0])
    solved, seconds = np.zeros(len(methods), int), np.zeros(len(methods))
    for pair, (i, method) in product(pairs, enumerate(methods.values())):
        began = time.perf_counter()
        transform = method(pair)
        seconds[i] += time.perf_counter() - began
        solved[i] += objective(pair, transform) < 1
    rows = [
        [name, count, f"{1000 * spent / len(pairs):.1f}", f"{spent / seconds[0]:.1f}×"]
        for name, count, spent in zip(methods, solved, seconds, strict=True)
    ]
    return table(["", f"successes of {len(pairs)}", "ms a trial", "time"], rows)


def scans(data: Path) -> str:
    """The whole command, from a new process."""
    rows = []
    for source, target, flags, known in (
        ("bunny/bun045.xyz", "bunny/bun000.xyz", [], BUN045_POSE),
        ("bunny/scan.txt", "bunny/model.txt", ["--global"], GO_ICP_POSE),
        ("cases/stairs_source.npy", "cases/stairs_target.npy", [], np.eye(4)),
    ):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "re_dist", "register", data / source, data / target]
            began = time.perf_counter()
            subprocess.run([*command, *flags, "-o", folder], check=True, capture_output=True)
            seconds = time.perf_counter() - began
            degrees, length = distance(np.loadtxt(Path(folder, "transform.txt")), known)
        name = " ".join([Path(source).name, Path(target).name, *flags])
        rows.append([f"`{name}`", f"{degrees:.2f}°", f"{length:.4f}", f"{seconds:.1f}"])
    return table(["", "rotation off", "translation off", "seconds"], rows)


def street(data: Path, seeds: int = 20) -> str:
    """Both ways, from arrays, with each method in turn on one thread."""
    there = load_street(data)
    pairs = there, Pair(there.target, there.source, np.linalg.inv(there.truth))
    names = ["`register()`", *(f"small_gicp, voxels of {voxel} m" for voxel, _ in PEER_SETTINGS)]
    re_dist.register(there.source, there.target)
    runs, warned = [], 0
    for seed, pair in product(range(seeds), pairs):
        began = time.perf_counter()
        result = re_dist.register(pair.source, pair.target, seed=seed, threads=1)
        runs.append([time.perf_counter() - began, *distance(result.transform, pair.truth)])
        warned += bool(result.warnings)
        for voxel, _ in PEER_SETTINGS:
            began = time.perf_counter()
            transform = gicp(pair, voxel, 1.0)
            runs.append([time.perf_counter() - began, *distance(transform, pair.truth)])
    seconds, degrees, metres = np.reshape(runs, (-1, len(names), 3)).T
    right, usual = ((degrees < 0.5) & (metres < 0.05)).sum(axis=1), np.median(seconds, axis=1)
    rows = [
        [
            name,
            f"{right[i]}/{2 * seeds}",
            f"{degrees[i].max():.2f}°, {1000 * metres[i].max():.0f} mm",
            "" if i else warned,
            f"{1000 * usual[i]:.0f}",
            f"{usual[i] / usual[1]:.2f}×",
        ]
        for i, name in enumerate(names)
    ]
    return table(["", "right", "worst", "warned", "median ms", "time"], rows)


def attempted(pair: Pair, **settings: Any) -> Any:
    """A refusal counts as a warning, with a pose that moves nothing."""
    try:
        return re_dist.register(pair.source, pair.target, **settings)
    except re_dist.InputError as error:
        return SimpleNamespace(transform=np.eye(4), warnings=(str(error),))


def scenes(data: Path) -> str:
    """A pose is right within 0.5°, and within 5 cm at the middle of the source."""
    rows = []
    for start, kind in product(STARTS, PLACES):
        counts = np.zeros(8, int)
        for seed, overlap in product(SCENE_SEEDS, OVERLAPS):
            pair = scene_pair(kind, seed, overlap, start)
            result = attempted(pair)
            ours, warned = is_right(pair, result.transform), bool(result.warnings)
            theirs = [is_right(pair, gicp(pair, *settings)) for settings in PEER_SETTINGS]
            lost = [right and not ours for right in (theirs[0], any(theirs))]
            counts += [
                1,
                ours,
                theirs[0],
                any(theirs),
                *lost,
                ours and warned,
                not (ours or warned),
            ]
        rows.append([f"{kind}, {start}", *counts])
    rows.append(["all", *np.sum([row[1:] for row in rows], axis=0)])
    heads = ["", "pairs", "re-dist", "small_gicp", "its best", "lost to it", "lost to its best"]
    return table([*heads, "right, warned", "wrong, silent"], rows)


def gicp(pair: Pair, voxel: float, farthest: float) -> np.ndarray:
    import small_gicp

    settings = {"downsampling_resolution": voxel, "max_correspondence_distance": farthest}
    return small_gicp.align(pair.target, pair.source, **settings).T_target_source


def shapes(data: Path) -> str:
    """Five seeds a shape, none of which had a part in choosing the defaults."""
    columns = [(20, {"steps": 0}), (20, {}), (45, {"steps": 0}), (45, {})]
    rows = [
        [name, *(_tally(scenario, angle, range(100, 105), **how) for angle, how in columns)]
        for name, scenario in SCENARIOS.items()
    ]
    return table(["", "20°, `--steps 0`", "20°", "45°, `--steps 0`", "45°"], rows)


def anywhere(data: Path) -> str:
    """The global search on the same shapes, with two seeds each."""
    rows = [
        [name, _tally(scenario, 150, range(100, 102), global_search=True, time_limit=10)]
        for name, scenario in SCENARIOS.items()
    ]
    return table(["", "150°, `--global --time-limit 10`"], rows)


def _tally(scenario: dict[str, float], degrees: int, seeds: range, **settings: float) -> str:
    """The successes, within 2° and 4% of the radius, and in brackets the misses with no warning."""
    solved = silent = 0
    for shape, seed in product(SHAPES, seeds):
        pair = scan_pair(shape, seed, degrees, **scenario)
        result = attempted(pair, **settings)
        turn, shift = pair.miss(result.transform)
        right = turn < 2 and shift < 0.04
        solved += right
        silent += not right and not result.warnings
    return f"{solved}/{len(SHAPES) * len(seeds)}" + (f" ({silent})" if silent else "")


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return as_table(heads, rows).rstrip()


def main() -> None:
    sections = {
        f.__name__: f for f in (paper, goicp, peers, scans, street, scenes, shapes, anywhere)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    args = parser.parse_args()
    if unknown := set(args.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)}")
    warnings.simplefilter("ignore", RegistrationWarning)
    for name in args.sections or sections:
        print(f"## {name}\n\n{sections[name](args.data)}\n", flush=True)


if __name__ == "__main__":
    main()
