"""The index that is built with no flags: beside its peers, and beside other factories.

All times are CPU seconds on one thread, for a batch of 1,000 queries that no index has seen.

  peers    answers a second, memory and build time, each peer at its best settings
  pick     the chosen factory against a grid of others, at several targets, depths and memories
  seeds    the recall of the stored settings on fresh queries
  hard     whether the default reaches its target on generated hard rows, or says that it did not
  readers  whether the FAISS of another Python reads each kind of file, and finds the same
"""

import itertools
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import faiss
import numpy as np
from threadpoolctl import threadpool_limits

import re_dist
from benchmarks.support.frontier import Best, Task, timed
from benchmarks.support.search_sets import SearchSet, load
from benchmarks.support.vectors import arguments, print_table
from harness.hard_rows import hard_rows
from re_dist.index.model.queries import QuerySample

SETS = ("embeddings", "SIFT, a million", "xlmr", "gpt2", "SIFT")
BY_HAND = {
    "embeddings": ["IVF1024,PQ96x4fs,RFlat", "IVF64,PQ192x4fsr,RFlat"],
    "SIFT, a million": ["IVF4096,PQ64x4fs,RFlat", "IVF1024,PQ64x4fs,RFlat"],
    "xlmr": ["IVF1024,PQ192x4fsr,RFlat", "IVF256,PQ384x4fsr,RFlat"],
    "gpt2": ["IVF256,PQ192x4fs,RFlat", "IVF64,PQ384x4fsr,RFlat"],
    "SIFT": ["IVF512,PQ64x4fs,RFlat", "IVF128,PQ64x4fs,RFlat"],
}
PEERS = ("re-dist", "FAISS", "HNSW32", "ScaNN", "SymphonyQG")
CASES = {
    "0.95": {"target_recall": 0.95},
    "0.8": {"target_recall": 0.8},
    "0.99": {"target_recall": 0.99},
    "k=1": {"target_recall": 0.95, "k": 1},
    "k=100": {"target_recall": 0.95, "k": 100},
    "tight": {"target_recall": 0.8},
}
TIGHT = 0.4  # bytes of memory for each value of the rows
KINDS = (
    *("OPQ8_16,IVF16,PQ8x4fsr,Refine(SQ8)", "RR16,IVF16_HNSW32,PQ16x4fs,RFlat", "IVF16,Flat"),
    *("IVF16,PQ16x4fs,Refine(SQ6)", "IVF16,SQ4", "SQfp16", "OPQ8,IVF16,PQ8", "PQ8", "PQ8x4fs"),
    *(
        "IVF16,RQ2x4_Nqint8",
        "OPQ2,IVF16,PRQ2x2x4",
        "IVF16,RQ4x4fsr_Nrq2x4",
        "RR,IVF16,RaBitQ4",
        "HR,SQ8",
    ),
)
READ = """
import sys, faiss, numpy as np
index = faiss.read_index(sys.argv[1] + "/index.faiss", int(sys.argv[2]))
np.save(sys.argv[1] + "/found.npy", index.search(np.load(sys.argv[1] + "/queries.npy"), 10)[1])
print(faiss.__version__)
"""
Lines = Iterator[list[Any]]


def task_for(rows: SearchSet, target: float = 0.95, k: int = 10) -> Task:
    queries = rows.queries[:1000]
    return Task(queries, faiss.knn(queries, rows.rows, k, rows.faiss_metric)[1], target)


def built(rows: np.ndarray, folder: Path, **options: Any) -> tuple[dict[str, Any], Any]:
    with warnings.catch_warnings(action="ignore"):
        report = re_dist.build_index(rows, folder, threads=1, **options)
    flags = faiss.IO_FLAG_ONDISK_SAME_DIR * report["on_disk"]
    return report, faiss.read_index(str(folder / "index.faiss"), flags)


def peers(name: str, args: Any, scratch: Path) -> Lines:
    """FAISS's time to build includes its true neighbours and the search for its settings."""
    rows = load(name, args)
    exact, task = timed(lambda: task_for(rows))
    (n, d), ip = rows.rows.shape, rows.metric != "l2"

    def line(what: str, best: Best | None, size: float, seconds: float) -> list[Any]:
        found = [f"{best.rate:,.0f}", f"{best.recall:.3f}"] if best else ["-", "never"]
        return [name, what, *found, f"{size / 1e6:,.0f}", f"{seconds:.1f}"]

    if "re-dist" in args.peers:
        seconds, (report, index) = timed(
            lambda: built(rows.rows, scratch / name, metric=rows.metric)
        )
        size, stored = sum(report["bytes"].values()), lambda: index.search(task.queries, 10)[1]
        as_stored = Best(task.rate(stored), task.recall(stored()), 0, 0)
        yield line(f"re-dist, `{report['factory']}`, as stored", as_stored, size, seconds)
        yield line("the same, at its best settings", task.of_faiss(index), size, seconds)
    by_hand = (args.factories or BY_HAND[name]) * ("FAISS" in args.peers)
    for factory in by_hand + ["HNSW32"] * ("HNSW32" in args.peers):
        theirs = faiss.index_factory(d, factory, rows.faiss_metric)
        seconds = timed(lambda one=theirs: (one.train(rows.rows), one.add(rows.rows)))[0]
        tuning, best = timed(lambda one=theirs: task.of_faiss(one))
        size = len(faiss.serialize_index(theirs))
        yield line(f"FAISS, `{factory}`", best, size, seconds + exact + tuning)
    for lists in (round(n**0.5), round(4 * n**0.5)) if "ScaNN" in args.peers else ():
        import scann

        tree = {"spherical": True, "soar_lambda": 1.5} if ip else {}
        builder = scann.scann_ops_pybind.builder(
            rows.rows, 10, "dot_product" if ip else "squared_l2"
        )
        builder.set_n_training_threads(1)
        builder.tree(lists, 1, training_sample_size=min(n, 64 * lists), **tree)
        builder.score_ah(
            2, anisotropic_quantization_threshold=0.2 if rows.metric == "cosine" else np.nan
        )
        seconds, searcher = timed(builder.reorder(100).build)

        def search(leaves: int, reranked: float, searcher: Any = searcher) -> np.ndarray:
            return searcher.search_batched(task.queries, 10, int(10 * reranked), leaves)[0]

        (folder := scratch / f"{name}-{lists}").mkdir()
        searcher.serialize(str(folder))
        size = sum(file.stat().st_size for file in folder.iterdir())
        yield line(f"ScaNN, {lists:,} leaves", task.best(search, lists, True), size, seconds)
    if "SymphonyQG" in args.peers:
        from rabitqlib import SymqgIndex

        graph = SymqgIndex(d, metric=rows.metric, seed=0)
        seconds = timed(lambda: graph.add(rows.rows, num_threads=1))[0]
        best = task.best(lambda ef, _: graph.search(task.queries, 10, ef)[0], 4096, False)
        graph.save(file := scratch / "graph")
        yield line("SymphonyQG", best, file.stat().st_size, seconds)


def grid(n: int, d: int, metric: str) -> list[str]:
    """24 factories around those that do well. The last six have no refinement."""
    scan, middle = "fs" if metric == "l2" else "fsr", 2 ** round(np.log2(n / 700))

    def fast(width: int, length: int, lists: int, ending: str = "") -> str:
        front = f"RR{width}" if length == 1 else f"OPQ{width // length}_{width}"
        return f"{front},IVF{lists},PQ{width // length}x4{scan}{ending}"

    shapes = (d // 2, 2), (3 * d // 4, 2), (d, 2), (d, 4), (d // 2, 1)
    pairs = itertools.product(shapes, (middle // 4, middle, 4 * middle))
    return [
        *(fast(*shape, lists, ",Refine(SQ8)") for shape, lists in pairs),
        *(fast(d // 2, 2, middle, ",RFlat"), fast(d, 2, middle, ",RFlat")),
        fast(3 * d // 4, 2, middle // 4, ",RFlat"),
        *(fast(*shape, middle) for shape in ((d, 2), (3 * d // 4, 2), (d // 2, 1))),
        *(
            fast(d, 2, 4 * middle),
            f"OPQ{d // 4},IVF{4 * middle},PQ{d // 4}",
            f"IVF{4 * middle},SQ8",
        ),
    ]


def pick(name: str, args: Any, scratch: Path) -> Lines:
    """Each index is timed at its own best settings, the chosen one too."""
    rows, folder = load(name, args), (args.keep or scratch) / name
    shared = {"metric": rows.metric, "preset": "fast", "resume": True}
    factories = args.factories or grid(*rows.rows.shape, rows.metric)
    for case in args.cases:
        options = CASES[case] | ({"memory": int(TIGHT * rows.rows.size)} if case == "tight" else {})
        task = task_for(rows, options["target_recall"], options.get("k", 10))
        try:
            report, index = built(rows.rows, scratch / name / case, **shared, **options)
        except re_dist.InputError as error:
            yield [name, case, f"refused: {error}", *"-----"]
            continue
        ours = task.of_faiss(index)
        rivals: dict[str, float] = {}
        for factory in factories:
            made, other = built(rows.rows, folder / factory, factory=factory, **shared)
            if sum(made["bytes"].values()) <= options.get("memory", np.inf):
                best = task.of_faiss(other, 0.5 * ours.rate if ours else 0)
                rivals[factory] = best.rate if best else 0
        winner = max(rivals, key=rivals.__getitem__)
        other = built(rows.rows, folder / winner, factory=winner, **shared)[1]
        # The greatest of many noisy timings is too great, so the two are timed again.
        rates = [best.rate if (best := task.of_faiss(one)) else 0 for one in (index, other)]
        ratio = f"{rates[0] / rates[1]:.2f}" if rates[1] else "-"
        found = f"`{report['factory']}`", f"{rates[0]:,.0f}", f"`{winner}`", f"{rates[1]:,.0f}"
        yield [name, case, *found, len(rivals), ratio]


def seeds(name: str, args: Any, scratch: Path) -> Lines:
    """Each seed draws its own rows, and so its own queries for tuning."""
    rows, recalls = load(name, args), []
    for seed in range(*args.seeds):
        some = np.random.default_rng(seed).permutation(rows.rows)[: args.rows]
        options = {"metric": rows.metric, "random_state": seed, "overwrite": True}
        index = built(some, scratch / name, **options)[1]
        task = Task(rows.queries, faiss.knn(rows.queries, some, 10, rows.faiss_metric)[1], 0.95)
        recalls.append(task.recall(index.search(task.queries, 10)[1]))
    spread = (f"{each:.3f}" for each in np.quantile(recalls, [0, 0.5, 1]))
    yield [name, len(recalls), sum(each >= 0.94 for each in recalls), *spread]


def hard(name: str, args: Any, scratch: Path) -> Lines:
    """Seeds whose rows are so few that they are scanned in full are left out."""
    for seed in range(*args.seeds):
        rows = hard_rows(seed, 1_000_000)
        if len(rows.rows) <= 5000:
            continue
        report, index = built(rows.rows, scratch / "hard", metric=rows.metric, overwrite=True)
        base, queries = (each.astype(np.float64) for each in (rows.rows, rows.queries))
        if rows.metric == "cosine":
            base, queries = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (base, queries))
        found = QuerySample(base, queries, rows.metric).recall(index.search(rows.queries, 10)[1])
        said = report.get("target", {"reached": True})["reached"]
        verdict = "said that it fell short" if not said else "reached" if found >= 0.94 else "WRONG"
        yield [rows, f"`{report['factory']}`", f"{found:.3f}", verdict]


def readers(name: str, args: Any, scratch: Path) -> Lines:
    rows = np.random.default_rng(0).standard_normal((3100, 32), np.float32) + 1
    for factory, metric in zip((*KINDS, "IVF16,SQ8"), itertools.cycle(("l2", "cosine"))):
        if "_N" in factory:
            metric = "l2"
        folder, on_disk = scratch / factory, {"memory": 1000} if factory == "IVF16,SQ8" else {}
        options = {"factory": factory, "metric": metric, "preset": "fast", "steps": 0, **on_disk}
        report, index = built(rows[100:], folder, ids=7 * np.arange(3000), **options)
        np.save(folder / "queries.npy", rows[:100])
        flags = str(faiss.IO_FLAG_ONDISK_SAME_DIR * report["on_disk"])
        ran = subprocess.run(
            [args.python, "-c", READ, folder, flags], capture_output=True, text=True, check=False
        )
        outcome = "not read"
        if not ran.returncode:
            same = Task(rows[:100], index.search(rows[:100], 10)[1], 1).recall(
                np.load(folder / "found.npy")
            )
            outcome = f"{ran.stdout.split()[-1]} finds {same:.0%} of the same"
        yield [f"`{factory}`", metric, report["oldest_faiss"], outcome]


PARTS = {
    "peers": (peers, "set; index; queries a second; 10@10; MB; seconds to build"),
    "pick": (
        pick,
        "set; case; chosen; queries a second; best other; queries a second; others; ratio",
    ),
    "seeds": (seeds, "set; seeds; within 0.01 of 0.95 or above; least; median; greatest"),
    "hard": (hard, "rows; chosen; 10@10 of new rows; verdict"),
    "readers": (readers, "factory; metric; the report's oldest FAISS; the other FAISS"),
}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tables", type=Path, help="a folder that holds the xlmr and gpt2 sets")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=["peers", "pick"])
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS[:4])
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument(
        "--factories", nargs="+", help="in place of FAISS's by hand, or of the grid"
    )
    parser.add_argument("--keep", type=Path, help="a folder in which the grid is built only once")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 20), metavar=("FIRST", "END"))
    parser.add_argument("--rows", type=int, default=20_000, help="for each of the seeds")
    parser.add_argument("--python", help="for readers, a Python that has another FAISS")
    args = parser.parse_args()
    if "readers" in args.parts and not args.python:
        parser.error("readers needs --python")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        faiss.omp_set_num_threads(1)
        few = np.random.default_rng(0).random((6000, 64), np.float32)
        built(few, Path(folder, "warm"), factory="OPQ16_32,IVF16,PQ16x4fs", preset="fast")
        for part in args.parts:
            lines, header = PARTS[part]
            names = [""] if part in ("hard", "readers") else args.sets
            (scratch := Path(folder, part)).mkdir()
            print_table(
                header.split("; "), (line for name in names for line in lines(name, args, scratch))
            )


if __name__ == "__main__":
    main()
