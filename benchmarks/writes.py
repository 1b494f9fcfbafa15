"""Whether each edit is applied once under faults, and what that safety costs.

`simulation` runs seeded histories of jobs beside a plain dictionary, and exits with 1 if any
disagrees. With `--checkout` it runs another checkout's re-dist, such as a release.
`checksums` needs `--sift1m`.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.support.vectors import arguments, print_table
from harness.simulation.history import Simulation, storage_of
from harness.simulation.workers import HERE, Workers

FACTORIES = ("OPQ16,IVF1024,PQ16", "IVF1024,Flat")
ROWS, SHARDS = 40_000, (300, 3000)
TIMED_HASHING = """
import sys, threading, time, xxhash
from re_dist.cli.main import main
from re_dist.io.storage import Entry

spent, inside, Hash = [], threading.local(), xxhash.xxh3_64

def timed(function):
    def call(*arguments, **options):
        if getattr(inside, "timing", False):
            return function(*arguments, **options)
        inside.timing, began = True, time.perf_counter()
        try:
            return function(*arguments, **options)
        finally:
            inside.timing = False
            spent.append(time.perf_counter() - began)
    return call

class TimedHash:
    def __init__(self):
        whole = Hash()
        self.update, self.hexdigest = timed(whole.update), whole.hexdigest

xxhash.xxh3_64, Entry.checksum = TimedHash, timed(Entry.checksum)
assert main(sys.argv[1:]) == 0 and spent
print(sum(spent))
"""
OPEN_AND_REMOVE = """
import sys, time
from re_dist import build_index, open_index, remove_from_index

rows, shards, folder = sys.argv[1:]
build_index(rows, folder, factory="IVF16,Flat", shards=int(shards), preset="fast")
for action in (lambda row: open_index(folder), lambda row: remove_from_index(folder, [row])):
    seconds = []
    for row in range(3):
        began = time.perf_counter()
        action(row)
        seconds.append(time.perf_counter() - began)
    print(min(seconds))
"""


def histories(checkout, seeds):
    results = {}
    with Workers(checkout) as workers:
        simulation = Simulation(workers)
        for seed in seeds:
            results[seed] = result = simulation.run(seed, storage_of(seed))
            if result.mismatches or seed % 50 == 0:
                said = "; ".join(result.mismatches) or "agrees"
                print(f"seed {seed}: {said}", file=sys.stderr, flush=True)
    return results


def simulation(args):
    seeds, began = range(*args.seeds), time.perf_counter()
    # In runs of ten, so that each process gets its share of the slower storage.
    shares = [[s for s in seeds if s // 10 % args.processes == p] for p in range(args.processes)]
    with ProcessPoolExecutor(args.processes) as pool:
        parts = pool.map(partial(histories, args.checkout), filter(None, shares))
        results = dict(sorted(pair for part in parts for pair in part.items()))
    counts, failed = defaultdict(Counter), []
    for seed, result in results.items():
        faults = {f"seeds on which {kind}": 1 for kind in result.mismatches}
        totals = {"seeds": 1, "seeds with a mismatch": bool(faults)}
        for name, count in (totals | result.events | faults).items():
            counts[name][storage_of(seed)] += count
        failed += [seed] * bool(faults)
    for seed in failed[: args.logs]:
        print(f"seed {seed}:", *results[seed].log, sep="\n    ")
    lines = ([name, f"{n['disk']:,}", f"{n['s3']:,}"] for name, n in sorted(counts.items()))
    print_table([f"in {time.perf_counter() - began:,.0f} s", "on a disk", "on S3"], lines)
    return bool(failed)


def checksums(args):
    """The time in hashing, and in reading files only to hash them, summed over threads."""

    def line(factory, preset):
        words = ["index", args.sift1m / "sift_base.fvecs", "--factory", factory, "--preset", preset]
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            spent = float(printed(args, TIMED_HASHING, *words, "-q", "-o", folder)[-1])
            whole = time.perf_counter() - began
        return f"`{factory}`", preset, f"{whole:.1f}", f"{spent:.3f}", f"{spent / whole:.1%}"

    lines = (line(factory, preset) for factory in FACTORIES for preset in ("balanced", "fast"))
    print_table(["index", "preset", "whole command, s", "checksums, s", "share"], lines)


def shards(args):
    with tempfile.TemporaryDirectory() as folder:
        rows = f"{folder}/rows.npy"
        np.save(rows, np.random.default_rng(0).normal(size=(ROWS, 32)).astype("f4"))

        def line(count):
            seconds = printed(args, OPEN_AND_REMOVE, rows, count, f"{folder}/{count}")
            return f"{count:,}", *(f"{float(each):.3f}" for each in seconds)

        print_table([f"shards of {ROWS:,} rows", "open, s", "remove a row, s"], map(line, SHARDS))


def printed(args, script, *words):
    command = [sys.executable, "-P", "-c", script, *map(str, words)]
    environment = os.environ | {"PYTHONPATH": str(args.checkout)}
    return subprocess.check_output(command, env=environment, text=True).splitlines()


SECTIONS = {section.__name__: section for section in (simulation, checksums, shards)}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=["simulation"])
    parser.add_argument("--checkout", type=lambda path: Path(path).resolve(), default=HERE)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 1000), metavar=("FROM", "TO"))
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--logs", type=int, default=3, help="of so many seeds with a mismatch")
    args = parser.parse_args()
    if "checksums" in args.sections and not args.sift1m:
        parser.error("checksums needs --sift1m")
    sys.exit(max(bool(SECTIONS[section](args)) for section in args.sections))


if __name__ == "__main__":
    main()
