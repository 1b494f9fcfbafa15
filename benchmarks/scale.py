"""How training scales: with rows, with k and on Ray; and how near each pass is to the hardware."""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import re_dist
from benchmarks import peers
from benchmarks.peaks import peaks
from benchmarks.vectors import arguments, figure, kmeans_error, opq_error, print_table, read, timed
from re_dist.core.schedule import PLAIN, Step
from re_dist.core.sharded import Chunk
from re_dist.engine.job import open_job
from re_dist.engine.ray.cluster import private_ray
from re_dist.engine.resources import Resources
from re_dist.io.inputs import open_rows
from re_dist.quantisers.kmeans.candidates import lists_of
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from re_dist.quantisers.kmeans.step import KMeansProblem
from re_dist.quantisers.opq.codebooks import seed_codebooks
from re_dist.quantisers.opq.step import OPQProblem, Parameters
from re_dist.quantisers.trainer import train
from re_dist.vectors.rotations import random_rotation
from re_dist.vectors.survey import look

FAISS_JOB = """
import sys, time, resource
import numpy as np
from benchmarks import peers
began = time.perf_counter()
rows = np.ascontiguousarray(np.memmap(sys.argv[1], "f", "r").reshape(-1, 129)[:, 1:])
model = [peers.faiss_kmeans(rows, 1024)] if sys.argv[2] == "kmeans" else peers.faiss_opq(rows, 8)
np.savez(sys.argv[3], *model)
print(time.perf_counter() - began, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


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


def jobs(base: Path, heldout: np.ndarray, folder: Path) -> None:
    """Both commands on two actors, start-up included, beside FAISS reading the same file."""
    lines = []
    for command, size, names, error in (
        ("kmeans", ["-k", 1024], ["centroids"], kmeans_error),
        ("opq", ["-m", 8], ["rotation", "codebooks"], opq_error),
    ):
        report, driver, workers = run_command(folder / "out", command, base, *size, "--workers", 2)
        model = [np.load(folder / "out" / f"{name}.npy") for name in names]
        seconds = f"{report['timings']['total']:.1f} ({training_seconds(report):.1f} training)"
        memory = f"driver {driver / 1e6:,.0f}, each actor {max(workers) / 1e6:,.0f}"
        lines.append([f"re-dist {command}", figure(error(heldout, *model)), seconds, memory])
        peer = [sys.executable, "-c", FAISS_JOB, str(base), command, str(folder / "peer.npz")]
        taken, kilobytes = map(float, subprocess.check_output(peer).split())
        score = figure(error(heldout, *np.load(folder / "peer.npz").values()))
        lines.append([f"FAISS {command}", score, f"{taken:.1f}", f"{kilobytes * 1.024e-3:,.0f}"])
    print_table(["job", "held-out error", "seconds", "peak MB"], lines)


def rates(base: Path, heldout: np.ndarray, folder: Path) -> None:
    """One thread, 250,000 float32 rows: each pass against a matrix product and a plain scan."""
    from threadpoolctl import threadpool_limits

    x, rng = read(base)[::4].copy(), np.random.default_rng(0)
    (n, d), push, chunk = x.shape, Step(1.0, 1 / 3), Chunk(0, x)
    centroids = peers.super_kmeans(x, 1024)
    with threadpool_limits(1), open_job(Resources(threads=1)) as job:
        square = rng.random((1024, 1024), np.float32)
        product = 2 * 1024**3 / timed(lambda: square @ square)[0]
        bandwidth = x.nbytes / timed(x.view(np.int64).max)[0]
        survey = look(job.load(open_rows(x)), 0)
        kmeans = KMeansProblem(KMeansQuantiser(k=1024, search="exact").plan(n, d), survey, n, 0)
        start = kmeans.start(survey.frame.enter(centroids))
        passes: dict[str, tuple[Any, float]] = {
            "k-means, full FAISS search": (
                kmeans.sweep(kmeans.prepare(start, PLAIN), PLAIN),
                1024,
            )
        }
        for width in (24, 96, 256):
            listed = replace(start, lists=lists_of(start.centroids, width))
            sweep = kmeans.sweep(kmeans.prepare(listed, push), push)
            passes[f"k-means, {width} candidates"] = sweep, width
            passes[f"k-means, {width} candidates in bytes"] = replace(sweep, screened=True), width
        opq, rotation = OPQProblem(survey.frame, n, np.eye(d), 0), random_rotation(d, rng)
        first = Parameters.first(rotation, seed_codebooks(survey.probe @ rotation, 8, 256, 0))
        passes["OPQ, M = 8"] = opq.sweep(first, push), 256 + d
        lines = []
        for name, (sweep, products) in passes.items():
            seconds = timed(lambda: sweep(chunk), patience=1)[0]  # noqa: B023
            shares = 2 * n * d * products / seconds / product, x.nbytes / seconds / bandwidth
            lines.append([name, f"{seconds / n * 1e9:,.0f}", *(f"{share:.0%}" for share in shares)])
    machine = f"of {product / 1e9:.0f} GFLOPS", f"of {bandwidth / 1e9:.0f} GB/s"
    print_table(["pass", "ns a row", *machine], lines)


SECTIONS = {section.__name__: section for section in (rows, actors, jobs, rates)}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    args = parser.parse_args()
    if args.sift1m is None:
        parser.error("--sift1m is needed")
    heldout = read(args.data / "sift/heldout.bvecs")
    re_dist.KMeans(64, steps=6).fit(heldout[:9000])  # compiles the kernels, if need be
    re_dist.OPQ(8, steps=2).fit(heldout[:2000])
    with tempfile.TemporaryDirectory() as folder:
        for name in args.sections:
            SECTIONS[name](args.sift1m / "sift_base.fvecs", heldout, Path(folder))


if __name__ == "__main__":
    main()
