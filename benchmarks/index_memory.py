"""The driver's peak memory as an index grows, when two workers do the work (Linux)."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.support.vectors import print_table

D = 16
PEAK = r"""
import re, sys
from re_dist.cli.main import main
assert main(sys.argv[1:]) == 0
print(1024 * int(re.search(r"VmHWM:\s+(\d+)", open("/proc/self/status").read())[1]))
"""
BUILD = "index rows.npy --ids ids.npy --factory IVF256,SQ8 --preset fast"
COMMANDS = {
    "`index`, one file": f"{BUILD} -o single",
    "`index --shards 8`": f"{BUILD} --shards 8 -o sharded",
    "`remove` of 1,000 ids": "remove sharded --ids gone.npy",
    "`evaluate` after that": "evaluate sharded --queries queries.npy --nprobe 4",
}


def write_inputs(folder, n):
    rng = np.random.default_rng(0)
    ids = 3 * rng.permutation(n)
    rows, queries = (rng.integers(256, size=(count, D), dtype=np.uint8) for count in (n, 20))
    for name, values in {"rows": rows, "queries": queries, "ids": ids, "gone": ids[:1000]}.items():
        np.save(Path(folder, f"{name}.npy"), values)


def peaks(n):
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(folder, n)
        for command in COMMANDS.values():
            words = [*command.split(), "--workers", "2", "--threads", "1", "--quiet"]
            printed = subprocess.check_output([sys.executable, "-c", PEAK, *words], cwd=folder)
            yield f"{int(printed.split()[-1]) / 1e6:,.0f} MB"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[2_000_000, 20_000_000])
    counts = parser.parse_args().rows
    columns = [list(peaks(n)) for n in counts]
    print_table(["command", *(f"{n:,} rows" for n in counts)], zip(COMMANDS, *columns, strict=True))
