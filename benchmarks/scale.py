"""How training scales: with rows, with k and on Ray."""

import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.support.peaks import peaks
from benchmarks.support.vectors import arguments, figure, kmeans_error, print_table, read
from re_dist.engine.job import open_job
from re_dist.engine.ray.cluster import private_ray
from re_dist.engine.resources import Resources
from re_dist.io.inputs import open_rows
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from re_dist.quantisers.trainer import train


def run_command(folder: Path, *words: object) -> tuple[dict[str, Any], int, list[int]]:
    driver, workers = peaks([*words, "-o", folder, "--overwrite", "-q"])
    return (
        json.loads((folder / "report.json").read_text()),
        driver.whole,
        [w.whole for w in workers],
    )


def training_seconds(report: dict[str, Any]) -> float:
    return sum(report["timings"][part] for part in ("start", "steps", "exact error"))


def rows(base: Path, heldout: np.ndarray, folder: Path) -> None:
    """`--preset fast` on uint8 rows: the base set repeated, with noise."""
    million, rng, lines = read(base, np.uint8), np.random.default_rng(0), []
    for copies, k in ((1, 1024), (3, 1024), (10, 1024), (1, 65_536)):
        files = [folder / f"part-{i}.npy" for i in range(copies)]
        for i, file in enumerate(files):
            if not file.exists():
                np.save(file, million ^ rng.integers(0, 4 if i else 1, million.shape, np.uint8))
        report, peak, _ = run_command(folder / "out", "kmeans", *files, "-k", k, "--preset", "fast")
        error = kmeans_error(heldout[:20_000], np.load(folder / "out/centroids.npy"))
        seconds, n = f"{training_seconds(report):.1f}", f"{report['rows_used']:,}"
        lines.append([n, f"{k:,}", seconds, f"{peak / 1e6:,.0f}", figure(error)])
    print_table(["rows", "k", "seconds", "peak MB", "held-out error"], lines)


def actors(base: Path, heldout: np.ndarray, folder: Path) -> None:
    """Default settings, k = 1024, from the file to the model; the second of two runs in a job."""
    source, lines = open_rows(base), []

    def run(name: str, resources: Resources) -> None:
        with open_job(resources) as job:
            train(job, source, KMeansQuantiser(k=64, steps=2, preset="fast"), "warm")
            began = time.perf_counter()
            trained = train(job, source, KMeansQuantiser(k=1024))
            lines.append([name, f"{time.perf_counter() - began:.2f}", repr(trained.score.mean)])

    run("in process, two threads", Resources(threads=2))
    with private_ray(2):
        run("two actors of one core", Resources(workers=2, threads=1))
        run("one actor of one core", Resources(workers=1, threads=1))
    print_table(["where", "seconds", "training error"], lines)


SECTIONS = {section.__name__: section for section in (rows, actors)}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    args = parser.parse_args()
    if args.sift1m is None:
        parser.error("--sift1m is needed")
    heldout = read(args.data / "sift/heldout.bvecs")
    with tempfile.TemporaryDirectory() as folder:
        for name in args.sections:
            SECTIONS[name](args.sift1m / "sift_base.fvecs", heldout, Path(folder))


if __name__ == "__main__":
    main()
