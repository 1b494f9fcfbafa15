"""Whole indexes beside FAISS's own, trained on the same rows: build time, and recall for the work.

Each build is kept in --keep and made only once, so that the slow ones can be run one by one.
"""

import json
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
SHOWN = (8, 32)
NPROBES = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64)


@dataclass(frozen=True)
class Case:
    factory: str
    metric: str
    train: Path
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
        names = ("learn.fvecs", "base.fvecs", "query.fvecs", "groundtruth.ivecs")
        learn, base, *asked = (sift1m / f"sift_{name}" for name in names)
        found["sift"] = Case("OPQ16,IVF1024,PQ16", "l2", base, base, *asked)
        found["sift-learn"] = Case("OPQ16,IVF1024,PQ16", "l2", learn, base, *asked)
    base, queries = data / "embeddings/learn.npy", data / "embeddings/heldout.npy"
    found["embeddings"] = Case("OPQ32,IVF256,PQ32", "cosine", base, base, queries)
    return found


def build(case, builder, folder):
    """Our time runs from the files to the written index; FAISS's is `train` and `add` alone."""
    factory = case.builders()[builder]
    if builder == OURS:
        options = {"factory": factory, "metric": case.metric, "overwrite": True}
        with tempfile.TemporaryDirectory() as spare:  # loads the compiled kernels
            re_dist.build_index(read(case.queries)[:2048], spare, **options, preset="fast")
        train = None if case.train == case.base else case.train
        began = time.perf_counter()
        re_dist.build_index(case.base, folder, train=train, **options)
        seconds = time.perf_counter() - began
    else:
        train, base = read(case.train), read(case.base)  # the embeddings have unit length
        index = faiss.index_factory(base.shape[1], factory, faiss_metric(case.metric))
        began = time.perf_counter()
        index.train(train)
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


def main():
    parser = arguments(__doc__)
    parser.add_argument("--keep", type=Path, required=True, help="a folder for finished builds")
    parser.add_argument("--build", nargs="+", metavar="CASE.BUILDER", help="only (re)build these")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    chosen = cases(args.data, args.sift1m)
    for name, case in chosen.items():
        for builder in case.builders():
            folder = args.keep / f"{name}.{builder}"
            if folder.name in args.build if args.build else not (folder / "seconds.json").exists():
                build(case, builder, folder)
    if args.build:
        return
    figure = Figure(figsize=(3.8 * len(chosen), 3.6), layout="constrained")
    for name, axes in zip(chosen, figure.subplots(1, len(chosen), squeeze=False)[0], strict=True):
        report(name, chosen[name], args.keep, axes)
    if args.plot:
        figure.savefig(args.plot, dpi=90)


if __name__ == "__main__":
    main()
