"""How many copies of its centroids a job holds: its peak memory above that of k = 64."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.support.peaks import peaks
from benchmarks.support.vectors import print_table

SCHEDULE = ["--preset", "fast", "--steps", 6, "--max-iter", 1, "--init", "random"]
"""The shortest that has a round of moves and an audit of the lists."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", type=int, default=32_768)
    parser.add_argument("-d", type=int, default=768)
    parser.add_argument("--workers", type=int, nargs="+", default=[0, 2, 4], help="0 is none")
    args, more = parser.parse_known_args()
    rng, copy, lines = np.random.default_rng(0), 4 * args.k * args.d, []
    with tempfile.TemporaryDirectory() as folder:
        rows = rng.normal(size=(3 * args.k, 6)).astype("f") @ rng.random((6, args.d), "f")
        np.save(file := Path(folder, "rows.npy"), rows.astype(np.float16))
        del rows
        for workers in args.workers:
            where = ["--workers", workers, "--threads", 1] if workers else []
            words = ["kmeans", file, *SCHEDULE, *where, *more, "-o", Path(folder, "out"), "-q"]
            small, large = (peaks([*words, "--overwrite", "-k", k]) for k in (64, args.k))
            pairs = [(large[0], small[0]), *zip(large[1][-1:], small[1][-1:], strict=True)]
            held = [f"{count:.1f}" for a, b in pairs for count in np.subtract(a, b) / copy]
            lines.append([workers or "none", f"{large[0].whole / 1e6:,.0f}", *held, "", ""][:6])
            print(lines[-1], file=sys.stderr)
    kinds = ["driver", "without Ray's store", "a worker", "without Ray's store"]
    print_table(["workers", "driver, MB", *kinds], lines)


if __name__ == "__main__":
    main()
