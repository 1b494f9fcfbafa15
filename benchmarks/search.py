"""What `open_index` costs beside FAISS on the same file, and how soon a large index opens.

The indexes are built once and kept in --work. `build` does only that.
"""

import functools
import json
import subprocess
import sys
import time
from pathlib import Path

import faiss
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import re_dist
from benchmarks.support.vectors import arguments, print_table, read

QUERIES, K = 10_000, 10
LEAST_ROUNDS, LEAST_SECONDS = 7, 12
CASES = {
    "SIFT": ("OPQ16,IVF256,PQ16", "IVF256,PQ32x4fs"),
    "SIFT, a million": ("IVF1024,PQ16", "IVF1024,PQ32x4fs"),
}
LARGE_ROWS, LARGE_FACTORY = 10**7, "IVF1024,SQ4"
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


def build(args):
    list(indexes(args))
    large(args)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (overhead, opening, build)}
    parser = arguments(__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--work", type=Path, required=True, help="where the indexes are kept")
    parser.add_argument("--factories", nargs="+", help="measure only these")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    parts[args.part](args)
