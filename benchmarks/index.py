"""Indexes beside FAISS's own, on the same factory and rows: scan, recall, speed and build time.

Each build is measured once, and its figures are kept in --keep, so a long run can go on later.
"""

import functools
import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np
from matplotlib.figure import Figure

import re_dist
from benchmarks.support.builders import FAISS, FAISS_BEST, build, warm_up
from benchmarks.support.search_sets import SearchSet, load
from benchmarks.support.vectors import arguments, print_table, timed
from re_dist.index.model.layers import Layers

TARGET = 0.9
LIST_SETS = ("SIFT", "embeddings", "gpt2", "clumps", "long rows", "spread lengths")
UNSEEN_SETS = ("SIFT, a million", "xlmr", "two clumps", "many clumps")
PRODUCTS = {"SIFT": 16, "SIFT, a million": 16, "embeddings": 32, "gpt2": 48, "xlmr": 48}
SIZES = {"SIFT": (8, 16, 32), "embeddings": (32,)}
ADDITIVE = {"SIFT": ["{},RQ7x8_Nqint8"], "embeddings": ["OPQ4,{},PRQ4x8x8"]}


class Case(NamedTuple):
    """`{}` in the factory stands for the set's IVF."""

    name: str
    factory: str
    builder: str


def scan(rows: SearchSet, layers: Layers) -> tuple[float, float, int]:
    """The mean and 99th percentile of the scan, and the nprobe, that hold 0.9 of the neighbours."""
    core, sizes, queries = layers.core, layers.sizes(), rows.queries
    homes = np.empty(len(rows.rows), int)
    for number in np.flatnonzero(sizes).tolist():
        homes[faiss.rev_swig_ptr(core.invlists.get_ids(number), int(sizes[number]))] = number
    for transform in layers.transforms:
        queries = transform.apply(queries)
    order = core.quantizer.assign(queries, core.nlist)
    ranks = np.take_along_axis(np.argsort(order), homes[rows.truth], axis=1)
    found = np.r_[0, np.bincount(ranks.ravel(), minlength=core.nlist).cumsum() / ranks.size]
    scanned = sizes[order].cumsum(axis=1)
    curves = scanned.mean(axis=0), np.quantile(scanned, 0.99, axis=0)
    mean, tail = (float(np.interp(TARGET, found, np.r_[0, curve])) for curve in curves)
    return mean, tail, int(np.searchsorted(found, TARGET))


def measure(rows: SearchSet, factory: str, builder: str) -> dict[str, float]:
    seconds, index = build(rows, factory, builder)
    layers, recall = Layers(index), 1.0
    mean, tail, layers.core.nprobe = scan(rows, layers)
    searching = timed(lambda: index.search(rows.queries[:1000], 10), patience=0.7)[0]
    if not factory.endswith("Flat"):
        layers.core.nprobe = layers.core.nlist
        found = index.search(rows.queries[: 1000 if "RQ" in factory else None], 10)[1]  # it is slow
        recall = (found[:, :, None] == rows.truth[: len(found), None]).any(axis=2).mean()
    figures = {"mean": mean, "p99": tail, "recall": recall, "rate": 1000 / searching}
    return figures | {"seconds": seconds, "bytes": layers.core.code_size}


class Results:
    def __init__(self, args) -> None:
        self._file = args.keep
        self._known = json.loads(args.keep.read_text()) if args.keep.exists() else {}
        self._load = functools.lru_cache(1)(lambda name: load(name, args))

    def __getitem__(self, case: Case) -> dict[str, float]:
        if (key := " | ".join(case)) not in self._known:
            rows = self._load(case.name)
            factory = case.factory.format(f"IVF{rows.lists}")
            self._known[key] = measure(rows, factory, case.builder) | {"factory": factory}
            self._file.write_text(json.dumps(self._known, indent=1))
        return self._known[key]

    def table(self, cases: list[Case]) -> None:
        def line(case: Case) -> list[str]:
            found = self[case]
            scans = (f"{found[name]:,.0f}" for name in ("mean", "p99"))
            rest = f"{found['recall']:.3f}", f"{found['rate']:,.0f}", f"{found['seconds']:.1f}"
            return [case.name, f"`{found['factory']}`", case.builder, *scans, *rest]

        header = ["set", "factory", "built by", "scanned", "p99", "10@10", "queries/s", "build, s"]
        print_table(header, map(line, cases))


def lists(results: Results, args) -> None:
    """Each builder's scan, as a share of FAISS's."""
    builders, lines, shares = ("re-dist", "re-dist, fast", FAISS_BEST), [], []
    for name in (*LIST_SETS, *UNSEEN_SETS):
        theirs, *others = (results[Case(name, "{},Flat", who)] for who in (FAISS, *builders))
        shares.append([[other[key] / theirs[key] for key in ("mean", "p99")] for other in others])
        cells = (f"{mean:.2f}, {tail:.2f}" for mean, tail in shares[-1])
        ours = others[0]
        rest = (
            f"{ours['rate'] / theirs['rate']:.2f}",
            f"{ours['seconds']:.1f}, {theirs['seconds']:.1f}",
        )
        lines.append([name, theirs["factory"][3:-5], f"{theirs['mean']:,.0f}", *cells, *rest])
    overall = (f"{mean:.2f}, {tail:.2f}" for mean, tail in np.exp(np.log(shares).mean(axis=0)))
    lines.append(["geometric mean", "", "", *overall, "", ""])
    print_table(["set", "lists", "FAISS scans", *builders, "queries/s", "build, s"], lines)


def codes(results: Results, args) -> None:
    cases = [Case("spread lengths", "{},PQ48", who) for who in ("re-dist", FAISS)]
    for name, m in PRODUCTS.items():
        builders = ["re-dist", "re-dist, nearest codes", FAISS] + [FAISS_BEST] * (name == "SIFT")
        cases += [Case(name, f"OPQ{m},{{}},PQ{m}", builder) for builder in builders]
    results.table([case for case in cases if " | ".join(case) not in args.skip])


def rabitq(results: Results, args) -> None:
    factories = "RR,{},RaBitQ", "RR,{},RaBitQfs4"
    builders = "re-dist", "re-dist, fast", FAISS
    results.table([Case("xlmr", factory, who) for factory in factories for who in builders])


def additive(results: Results, args) -> None:
    """Beside OPQ in the same bytes."""
    pairs = [
        ("SIFT", "OPQ8,{},PQ8", "{},RQ7x8_Nqint8"),
        ("embeddings", "OPQ32,{},PQ32", "OPQ4,{},PRQ4x8x8"),
    ]
    results.table([Case(name, one, "re-dist") for name, *factories in pairs for one in factories])


def sizes(results: Results, args) -> None:
    """Recall against bytes, for every kind of code."""
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    for (name, ms), axes in zip(SIZES.items(), figure.subplots(1, 2, sharey=True), strict=True):
        kinds = {
            "OPQ": [f"OPQ{m},{{}},PQ{m}" for m in ms],
            "PQ, fast scan": [f"{{}},PQ{m}x4fsr" for m in (32, 64, 128)],
            "additive": ADDITIVE[name],
            "RaBitQ": [f"RR,{{}},RaBitQ{bits}" for bits in ("", 2, 4)],
            "scalar": [f"{{}},SQ{bits}" for bits in (4, 6, 8, "fp16")],
        }
        for colour, (kind, factories) in enumerate(kinds.items()):
            for who, style in (("re-dist", "o-"), (FAISS, "x--")):
                cases = [Case(name, factory, who) for factory in factories]
                points = [results[case] for case in cases if " | ".join(case) not in args.skip]
                line = ([point[key] for point in points] for key in ("bytes", "recall"))
                label = f"{kind}, {who}" if name == "SIFT" else None
                axes.plot(*line, style, color=f"C{colour}", markersize=4, label=label)
        axes.set_xscale("log", base=2)
        axes.set(title=name, xlabel="bytes a row", ylabel="10@10 with every list probed")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.label_outer()
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=len(kinds), frameon=False)
    figure.savefig(args.plot, dpi=90)


def wide(results: Results, args) -> None:
    """Plain PQ on a few wide rows of noise, in CPU seconds."""
    noise = np.random.default_rng(0).standard_normal((3000, 3072), np.float32)

    def line(builder: str) -> list[str]:
        began = time.process_time()
        index = build(SearchSet(noise, noise[:10], "l2", 16), "IVF16,PQ48", builder)[1]
        seconds, decoded = time.process_time() - began, index.reconstruct_n(0, len(noise))
        return [builder, f"{seconds:.1f}", f"{np.square(noise - decoded).sum(axis=1).mean():,.0f}"]

    builders = "re-dist", "re-dist, fast", FAISS
    print_table(["built by", "CPU seconds", "squared error"], map(line, builders))


def adding(results: Results, args) -> None:
    """A million rows into one trained index of 65,536 lists, in CPU seconds."""
    rows, factory = load("SIFT, a million", args), "IVF65536_HNSW32,PQ32"

    def line(name: str, began: float, index: Any) -> list[str]:
        seconds, layers, recalls = time.process_time() - began, Layers(index), []
        for nprobe in (16, 128):
            layers.core.nprobe, layers.graph.hnsw.efSearch = nprobe, max(nprobe, 64)
            found = index.search(rows.queries, 10)[1]
            recalls.append(f"{(found[:, :, None] == rows.truth[:, None]).any(axis=2).mean():.4f}")
        return [name, f"{seconds:.1f}", *recalls]

    def lines(folder: str) -> Iterator[list[str]]:
        began, options = time.process_time(), {"preset": "fast", "nearest_codes": True}
        re_dist.build_index(rows.rows, folder, factory=factory, train_only=True, **options)
        yield ["our training", f"{time.process_time() - began:.1f}", "", ""]
        empty, began = faiss.read_index(f"{folder}/index.faiss"), time.process_time()
        re_dist.build_index(rows.rows, folder, add_to=folder)
        yield line("our add", began, faiss.read_index(f"{folder}/index.faiss"))
        for ef_search in (16, 64):
            index, began = faiss.clone_index(empty), time.process_time()
            Layers(index).graph.hnsw.efSearch = ef_search
            index.add(rows.rows)
            yield line(f"FAISS's add, efSearch {ef_search}", began, index)

    with tempfile.TemporaryDirectory() as folder:
        print_table(["work", "CPU seconds", "10@10 in 16 lists", "in 128"], lines(folder))


SECTIONS = {one.__name__: one for one in (lists, codes, rabitq, additive, sizes, wide, adding)}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tables", type=Path, help="a folder that holds the xlmr and gpt2 sets")
    parser.add_argument("--keep", type=Path, required=True, help="a JSON file for the figures")
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument(
        "--skip", nargs="+", default=[], help="cases to leave out, as --keep names them"
    )
    parser.add_argument("--plot", type=Path, default=Path("docs/img/bytes.png"))
    args = parser.parse_args()
    warm_up()
    for name in args.sections:
        SECTIONS[name](Results(args), args)


if __name__ == "__main__":
    main()
