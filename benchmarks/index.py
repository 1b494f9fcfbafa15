"""Whole indexes beside FAISS's own, trained on the same rows: build time, and recall for the work.

Each build is kept in --keep and made only once, so that the slow ones can be run one by one.
"""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import faiss
import numpy as np
from matplotlib.figure import Figure

import re_dist
from benchmarks.vectors import arguments, print_table, read
from re_dist.index.layers import Layers, faiss_metric
from re_dist.index.recall import TOP, Curve
from re_dist.io.neighbours import read_neighbours

OURS = "re-dist"
SHOWN = (8, 16)
NPROBES = (4, 8, 16, 32)
PEAK = r"""
import re, sys, re_dist
output, train, *files = sys.argv[1:]
made = re_dist.build_index(files, output, factory="IVF64,SQ8", train=train, threads=1)
peak = re.search(r"VmHWM:\s+(\d+)", open("/proc/self/status").read())
print(made["rows"], made["bytes"]["index.faiss"], 1024 * int(peak[1]))
"""


@dataclass(frozen=True)
class Case:
    factory: str
    metric: str
    base: Path
    queries: Path
    truth: Path | None = None

    def builders(self):
        """np spares FAISS the polysemous training, which these searches would not use."""
        plain = self.factory.partition(",")[2]
        return {OURS: self.factory, "faiss-opq": f"{self.factory}np", "faiss-pq": f"{plain}np"}


def cases(data, sift1m):
    found = {}
    if sift1m:
        names = ("base.fvecs", "query.fvecs", "groundtruth.ivecs")
        base, *asked = (sift1m / f"sift_{name}" for name in names)
        found["sift"] = Case("OPQ16,IVF1024,PQ16", "l2", base, *asked)
    base, queries = data / "embeddings/learn.npy", data / "embeddings/heldout.npy"
    found["embeddings"] = Case("OPQ32,IVF256,PQ32", "cosine", base, queries)
    return found


def build(case, builder, folder):
    """Our time runs from the files to the written index; FAISS's is `train` and `add` alone."""
    factory = case.builders()[builder]
    if builder == OURS:
        options = {"factory": factory, "metric": case.metric, "overwrite": True}
        with tempfile.TemporaryDirectory() as spare:  # loads the compiled kernels
            re_dist.build_index(read(case.queries)[:2048], spare, **options, preset="fast")
        began = time.perf_counter()
        re_dist.build_index(case.base, folder, **options)
        seconds = time.perf_counter() - began
    else:
        base = read(case.base)  # the embeddings have unit length
        index = faiss.index_factory(base.shape[1], factory, faiss_metric(case.metric))
        began = time.perf_counter()
        index.train(base)
        index.add(base)
        seconds = time.perf_counter() - began
        folder.mkdir(parents=True, exist_ok=True)
        faiss.write_index(index, str(folder / "index.faiss"))
    (folder / "seconds.json").write_text(json.dumps(seconds))
    (folder / "curve.json").unlink(missing_ok=True)


def curve(case, folder):
    if not (folder / "curve.json").exists():
        queries = read(case.queries)
        if case.truth:
            truth = read_neighbours(case.truth)[:, :TOP]
        else:
            truth = faiss.knn(queries, read(case.base), TOP, faiss_metric(case.metric))[1]
        measured = Curve(Layers(faiss.read_index(str(folder / "index.faiss"))), queries, truth)
        (folder / "curve.json").write_text(json.dumps([measured.at(n) for n in NPROBES]))
    points = json.loads((folder / "curve.json").read_text())
    return np.array([(point["scanned"], point["recall"]["10@10"]) for point in points]).T


def report(name, case, keep, axes):
    """FAISS's lists differ from ours, so its recall is interpolated to our number scanned."""
    scanned = curve(case, keep / f"{name}.{OURS}")[0][[NPROBES.index(n) for n in SHOWN]]
    lines = []
    for builder, factory in case.builders().items():
        folder = keep / f"{name}.{builder}"
        work, recall = curve(case, folder)
        seconds = json.loads((folder / "seconds.json").read_text())
        level = np.interp(np.log(scanned), np.log(work), recall, left=np.nan, right=np.nan)
        who = OURS if builder == OURS else "FAISS"
        lines.append([f"{who} `{factory}`", f"{seconds:.1f}", *(f"{r:.3f}" for r in level)])
        axes.plot(work, recall, marker=".", label=f"{who} {factory}")
    shown = (f"10@10, {count:,.0f} scanned" for count in scanned)
    print_table([name, "build, s", *shown], lines)
    axes.set(title=name, xscale="log", xlabel="vectors scanned a query", ylabel="10@10 recall")
    axes.legend(frameon=False, fontsize=8)
    axes.grid(alpha=0.3)


def peaks(base, train):
    """The memory of one process that is both driver and worker, as the index grows (Linux)."""
    lines = []
    for copies in (1, 5):
        with tempfile.TemporaryDirectory() as spare:
            files = [Path(spare, f"{i}.fvecs") for i in range(copies)]
            for file in files:
                file.symlink_to(base.resolve())
            words = [sys.executable, "-c", PEAK, Path(spare, "index"), train, *files]
            rows, *sizes = map(int, subprocess.check_output(words).split())
        lines.append([f"{rows:,}", *(f"{size / 1e6:,.0f}" for size in sizes)])
    print_table(["rows", "index, MB", "peak memory, MB"], lines)


def main():
    parser = arguments(__doc__)
    parser.add_argument("--keep", type=Path, required=True, help="a folder for finished builds")
    parser.add_argument("--build", nargs="+", metavar="CASE.BUILDER", help="only (re)build these")
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--peaks", action="store_true", help="only measure memory; needs --sift1m")
    args = parser.parse_args()
    if args.peaks:
        peaks(args.sift1m / "sift_base.fvecs", args.sift1m / "sift_learn.fvecs")
        return
    chosen = cases(args.data, args.sift1m)
    for name, case in chosen.items():
        for builder in case.builders():
            folder = args.keep / f"{name}.{builder}"
            if folder.name in args.build if args.build else not (folder / "seconds.json").exists():
                build(case, builder, folder)
    if args.build:
        return
    figure = Figure(figsize=(4.5 * len(chosen), 3.6), layout="constrained")
    for name, axes in zip(chosen, figure.subplots(1, len(chosen), squeeze=False)[0], strict=True):
        report(name, chosen[name], args.keep, axes)
    if args.plot:
        figure.savefig(args.plot, dpi=90)


if __name__ == "__main__":
    main()
