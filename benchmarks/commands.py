"""Whole commands by the user's clock, from a new process, beside a FAISS script on the same file.

For the first run, `--python` names a new environment in which a wheel was installed and never used.
"""

import hashlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import faiss
import numpy as np

from benchmarks.support.vectors import arguments, figure, kmeans_error, print_table, read

FACTORY, QUERIES, NPROBE = "OPQ16,IVF1024,PQ16", 2000, 64
READING = """
import sys, faiss, numpy as np
kind, skipped = ("u1", 4) if sys.argv[1].endswith("bvecs") else ("f4", 1)
rows = np.fromfile(sys.argv[1], kind).reshape(-1, 128 + skipped)[:, skipped:].astype("f4")
"""
KMEANS = f"""{READING}
trainer = faiss.Kmeans(128, 1024)
trainer.train(rows)
np.save(sys.argv[2] + "/centroids.npy", trainer.centroids)
"""
INDEX = f"""{READING}
index = faiss.index_factory(128, "{FACTORY}np")
index.train(rows)
index.add(rows)
faiss.write_index(index, sys.argv[2] + "/index.faiss")
"""


class Runner:
    """Each command gets an empty folder. One with a `home` has no caches but those in it."""

    def __init__(self, python: str, folder: str) -> None:
        self._python, self._folder = python, folder

    def __call__(self, *words: object, home: Path | None = None) -> tuple[float, Path]:
        output = Path(tempfile.mkdtemp(dir=self._folder))
        settings = dict(os.environ)
        if home:
            settings = {"PATH": settings["PATH"], "HOME": str(home)}
        command = [self._python, "-P", *map(str, words), output]
        began = time.perf_counter()
        subprocess.run(command, env=settings, check=True, capture_output=True)
        return time.perf_counter() - began, output


def first_run(run: Runner, args):
    file, heldout = args.data / "sift/learn.bvecs", read(args.data / "sift/heldout.bvecs")
    ours, digests = ["-m", "re_dist", "kmeans", file, "-k", 1024, "-o"], set()
    with tempfile.TemporaryDirectory() as home:
        for name, words in (
            ("re-dist kmeans, first run", ours),
            ("FAISS script", ["-c", KMEANS, file]),
            ("re-dist kmeans, second run", ours),
        ):
            seconds, output = run(*words, home=Path(home))
            centroids = np.load(output / "centroids.npy")
            digests |= {hashlib.sha256(centroids).digest()} if words is ours else set()
            yield name, seconds, f"error {figure(kmeans_error(heldout, centroids))}"
    assert len(digests) == 1, "the first run's centroids differ from the second's"


def actors(run: Runner, args):
    file, heldout = args.sift1m / "sift_base.fvecs", read(args.data / "sift/heldout.bvecs")
    ours = ["-m", "re_dist", "kmeans", file, "-k", 1024, "--workers", 2]
    for name, words in (
        ("re-dist kmeans --workers 2", [*ours, "-o"]),
        ("FAISS script", ["-c", KMEANS, file]),
        ("re-dist kmeans --workers 2 --preset fast", [*ours, "--preset", "fast", "-o"]),
    ):
        seconds, output = run(*words)
        yield (
            name,
            seconds,
            f"error {figure(kmeans_error(heldout, np.load(output / 'centroids.npy')))}",
        )


def index(run: Runner, args):
    file, queries = (
        args.sift1m / "sift_base.fvecs",
        read(args.sift1m / "sift_query.fvecs")[:QUERIES],
    )
    truth = np.fromfile(args.sift1m / "sift_groundtruth.ivecs", "i4")
    truth = truth.reshape(-1, truth[0] + 1)[:QUERIES, 1:11]
    ours = ["-m", "re_dist", "index", file, "--factory", FACTORY]
    for name, words in (
        ("re-dist index", [*ours, "-o"]),
        ("FAISS script", ["-c", INDEX, file]),
        ("re-dist index --preset fast", [*ours, "--preset", "fast", "-o"]),
        ("the same with --nearest-codes", [*ours, "--preset", "fast", "--nearest-codes", "-o"]),
    ):
        seconds, output = run(*words)
        built = faiss.read_index(str(output / "index.faiss"))
        faiss.extract_index_ivf(built).nprobe = NPROBE
        found = built.search(queries, 10)[1]
        yield name, seconds, f"10@10 {(found[:, :, None] == truth[:, None]).any(axis=2).mean():.3f}"


SECTIONS = {section.__name__: section for section in (first_run, actors, index)}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for section in args.sections:
            found = SECTIONS[section](Runner(args.python, folder), args)
            lines = ([name, f"{seconds:.1f}", result] for name, seconds, result in found)
            print_table([section.replace("_", " "), "seconds", "result"], lines)


if __name__ == "__main__":
    main()
