"""What `open_index` costs beside FAISS on the same file, and how soon a large index opens.

The indexes are built once and kept in --work. `build` does only that. `single` sends one query at
a time, with and without a filter and from several threads, and needs no data.
"""

import functools
import itertools
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import faiss
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import re_dist
from benchmarks.support.vectors import arguments, print_table, read
from re_dist.vectors.search import faiss_threads

QUERIES, K = 10_000, 10
LEAST_ROUNDS, LEAST_SECONDS = 7, 12
CASES = {
    "SIFT": ("OPQ16,IVF256,PQ16", "IVF256,PQ32x4fs"),
    "SIFT, a million": ("IVF1024,PQ16", "IVF1024,PQ32x4fs"),
}
LARGE_ROWS, LARGE_FACTORY = 10**7, "IVF1024,SQ4"
SINGLES = {
    "OPQ96_192,IVF512,PQ96x4fsr,Refine(SQ8)": (50_000, 768, {}),
    "IVF4096,PQ64x4fs,Refine(SQ8)": (200_000, 128, {}),
    "IVF256,SQ8": (50_000, 128, {"memory": "1MB"}),
}
"""By factory: the rows, their dimension, and options. The last keeps its lists on disk."""
SINGLE_NPROBE, TURNS, TURN_SECONDS = 16, 7, 0.04
OPENING = """
import json, sys, time
began = time.perf_counter()
from re_dist import open_index
times = [time.perf_counter()]
index = open_index(sys.argv[1])
times.append(time.perf_counter())
import numpy as np
queries = np.random.default_rng(1).random((1001, index.dimension), "f")
for some in (queries[:1], queries[1:], queries[1:]):
    index.search(some)
    times.append(time.perf_counter())
print(json.dumps(np.diff([began, *times]).tolist()))
"""


def keyed(rows, kind, first=0):
    numbers = pa.array(np.arange(first, first + len(rows)) * 7919 + 10**9)
    keys = pc.binary_join_element_wise("item", numbers.cast(pa.string()), "-")
    vectors = pa.FixedSizeListArray.from_arrays(rows.reshape(-1), rows.shape[1])
    return pa.table({"id": numbers if kind == "integers" else keys, "vector": vectors})


def kept(folder, rows, **options):
    """`rows` is called only if the index is not yet there."""
    if not (folder / "report.json").exists():
        re_dist.build_index(rows(), folder, id_column="id", preset="fast", resume=True, **options)
    return folder


def indexes(args):
    files = {"SIFT": (args.data / "sift/learn.bvecs", args.data / "sift/heldout.bvecs")}
    if args.sift1m:
        files["SIFT, a million"] = args.sift1m / "sift_base.fvecs", args.sift1m / "sift_query.fvecs"
    for name, (base, queries) in files.items():
        for factory in (each for each in CASES[name] if each in (args.factories or [each])):
            for kind in ("integers", "strings"):
                rows = functools.partial(lambda base, kind: keyed(read(base), kind), base, kind)
                folder = args.work / f"{factory} {kind}"
                yield name, kept(folder, rows, factory=factory, nearest_codes=True), queries


def large(args):
    def rows():
        rng, file = np.random.default_rng(0), args.work / "large.parquet"
        with pq.ParquetWriter(file, keyed(np.ones((1, 8), "f"), "strings").schema) as writer:
            for first in range(0, LARGE_ROWS, 10**6):
                writer.write_table(keyed(rng.random((10**6, 8), "f"), "strings", first))
        return file

    return kept(args.work / "large", rows, factory=LARGE_FACTORY, memory="10MB")


def overhead(args):
    head = [
        "set",
        "factory",
        "ids",
        "FAISS, ms",
        "re-dist, ms",
        "extra (quartiles)",
        "our first call, ms",
    ]
    print_table(head, compared(args))


def compared(args):
    """The two sides take turns to go first, and the first round is set apart."""
    for name, folder, file in indexes(args):
        queries, ours = read(file)[:QUERIES], re_dist.open_index(folder)
        plain = faiss.read_index(str(folder / "index.faiss"))
        rounds = []
        while len(rounds) <= LEAST_ROUNDS or np.sum(rounds) < LEAST_SECONDS:
            rounds.append([0.0, 0.0])
            for side in (len(rounds) % 2, 1 - len(rounds) % 2):
                began = time.perf_counter()
                (plain, ours)[side].search(queries, K)
                rounds[-1][side] = time.perf_counter() - began
        seconds = np.array(rounds)
        extra = 100 * (seconds[:, 1] / seconds[:, 0] - 1)
        low, middle, high = np.quantile(extra[1:], [0.25, 0.5, 0.75])
        times = (f"{1000 * each:,.0f}" for each in np.median(seconds[1:], axis=0))
        shares = f"{middle:+.1f}% ({low:+.1f} to {high:+.1f})", f"{1000 * seconds[0, 1]:,.0f}"
        yield [name, ours.report["factory"], ours.report["ids"], *times, *shares]


def opening(args):
    command = [sys.executable, "-c", OPENING, large(args)]
    seconds = np.median([json.loads(subprocess.check_output(command)) for _ in range(5)], axis=0)
    head = ["imports", "`open_index`", "the first query", "the next 1,000", "the same again"]
    print_table(head, [[f"{each:.3f} s" for each in seconds]])


def single(args):
    cases = list(single_indexes(args))
    head = ["factory", "ids", "FAISS, µs", "re-dist, µs", "ratio", "a subset, µs", "ratio"]
    head += ["`ids=` 100, µs", "`ids=` a third, µs", "FAISS making that selector, µs"]
    print_table(head, (single_costs(*case) for case in cases))
    head = ["factory", "ids", *(f"answers a second, {count} sending" for count in args.threads)]
    print_table(head, (single_rates(*case[:3], args.threads) for case in cases))


def single_indexes(args):
    """Rows of 32 hidden dimensions, and a short training, since only times are compared."""
    for factory, (n, d, options) in SINGLES.items():
        if factory not in (args.factories or [factory]):
            continue
        rng = np.random.default_rng(0)
        rows = rng.standard_normal((n + 500, 32), "f") @ rng.standard_normal((32, d), "f")
        if not ((model := args.work / f"single {factory}") / "report.json").exists():
            quick = {"preset": "fast", "steps": 0, "sample": 8192, "nearest_codes": True}
            re_dist.build_index(rows, model, factory=factory, train_only=True, **quick, **options)
        for kind in ("integers", "strings"):
            table, folder = keyed(rows[:n], kind), args.work / f"single {factory} {kind}"
            if not (folder / "report.json").exists():
                re_dist.build_index(table, folder, add_to=model, id_column="id", **options)
            keys = rng.permutation(table["id"].to_numpy())[: n // 3]
            yield folder, re_dist.open_index(folder), np.split(rows[n:], 500), keys


def single_costs(folder, index, queries, keys):
    """On one thread. The sides take turns, and the first turn is set apart."""
    on_disk = index.report["on_disk"]
    plain = faiss.read_index(str(folder / "index.faiss"), faiss.IO_FLAG_SKIP_IVF_DATA * on_disk)
    core = faiss.extract_index_ivf(plain)
    core.nprobe = SINGLE_NPROBE
    if on_disk:  # at FAISS's best, and without the line that IO_FLAG_ONDISK_SAME_DIR prints
        lists = faiss.downcast_InvertedLists(core.invlists)
        lists.filename, lists.prefetch_nthread = str(folder / "index.ivfdata"), 0
        lists.do_mmap()
    # With the stored nprobe a subset scans more lists, so it is compared at that nprobe.
    subset, places = index.subset(keys), np.arange(0, len(index), 3)
    sides = [
        lambda query: plain.search(query, K),
        lambda query: index.search(query, K, SINGLE_NPROBE),
        lambda query: index.search(query, K),
        lambda query: subset.search(query, K),
        lambda query: index.search(query, K, ids=keys[:100]),
    ]
    slow = [
        lambda query: index.search(query, K, ids=keys),
        lambda query: faiss.IDSelectorBatch(places),
    ]
    with faiss_threads(1):
        turns = [[cost(side, queries) for side in sides] for _ in range(1 + TURNS)]
        filters = [cpu_cost(side, queries[:TURNS]) for side in slow]
    theirs, ours, whole, part, few = np.median(turns[1:], axis=0)
    cells = [f"{theirs:,.0f}", f"{ours:,.0f}", f"{ours / theirs:.2f}", f"{part:,.0f}"]
    return [
        *described(index),
        *cells,
        f"{part / whole:.2f}",
        *(f"{us:,.0f}" for us in (few, *filters)),
    ]


def cost(search, queries):
    """The median microseconds of a query, which other work on the machine hardly moves."""
    return 1e6 * np.median(np.diff(answered(search, queries, time.perf_counter() + TURN_SECONDS)))


def cpu_cost(search, queries):
    """For calls so long that other work interrupts most of them."""
    began = time.process_time()
    for query in queries:
        search(query)
    return 1e6 * (time.process_time() - began) / len(queries)


def answered(search, queries, until):
    """The time at the start, and after each answer."""
    times = [time.perf_counter()]
    for query in itertools.cycle(queries):
        search(query)
        times.append(time.perf_counter())
        if times[-1] > until:
            return times


def single_rates(folder, index, queries, threads):
    search = functools.partial(index.search, k=K, nprobe=SINGLE_NPROBE)

    def rate(count):
        with ThreadPoolExecutor(count) as pool:
            until = (began := time.perf_counter()) + 5 * TURN_SECONDS
            runs = pool.map(lambda _: answered(search, queries, until), range(count))
            total = sum(len(times) - 1 for times in runs)
        return total / (time.perf_counter() - began)

    rates = np.median([list(map(rate, threads)) for _ in range(3)], axis=0)
    return [*described(index), *(f"{each:,.0f}" for each in rates)]


def described(index):
    return index.report["factory"] + ", on disk" * index.report["on_disk"], index.report["ids"]


def build(args):
    list(indexes(args))
    large(args)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (overhead, opening, single, build)}
    parser = arguments(__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--work", type=Path, help="where to keep the indexes for another run")
    parser.add_argument("--factories", nargs="+", help="measure only these")
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 8], help="for `single`")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        args.work = args.work or Path(scratch)
        args.work.mkdir(parents=True, exist_ok=True)
        parts[args.part](args)
