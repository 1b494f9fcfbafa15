"""The memory of one process that is both driver and worker, as an index grows (Linux)."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.vectors import arguments, print_table

PEAK = r"""
import re, sys, re_dist
output, train, *files = sys.argv[1:]
made = re_dist.build_index(files, output, factory="IVF64,SQ8", train=train, threads=1)
peak = re.search(r"VmHWM:\s+(\d+)", open("/proc/self/status").read())
print(made["rows"], made["bytes"]["index.faiss"], 1024 * int(peak[1]))
"""


def peaks(base, train):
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


if __name__ == "__main__":
    folder = arguments(__doc__).parse_args().sift1m
    peaks(folder / "sift_base.fvecs", folder / "sift_learn.fvecs")
