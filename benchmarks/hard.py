"""Never behind scikit-learn or FAISS: k-means and each kind of index, on generated hard rows.

harness/contest.py says what counts as a loss.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.support.vectors import print_table
from harness.contest import KINDS, PRESETS, Contest, Result
from harness.hard_rows import hard_rows


def results(contest: Contest, presets: Sequence[str], kinds: Sequence[str]) -> Iterator[Result]:
    with warnings.catch_warnings(action="ignore"):
        yield from map(contest.kmeans, presets)
        yield from map(contest.index, kinds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 1000), metavar=("FIRST", "END"))
    parser.add_argument("--presets", nargs="*", choices=PRESETS, default=PRESETS)
    parser.add_argument("--kinds", nargs="*", choices=KINDS, default=list(KINDS))
    parser.add_argument("--values", type=int, default=400_000, help="about so many in each table")
    parser.add_argument("--keep", type=Path, help="a folder for the peers' results")
    parser.add_argument("--control", action="store_true", help="the peers against themselves")
    parser.add_argument("--each", type=int, help="give each seed only so many kinds, in turn")
    args = parser.parse_args()
    margins: dict[str, list[float]] = {}
    lost: Counter[str] = Counter()
    for seed in range(*args.seeds):
        contest = Contest(hard_rows(seed, args.values), args.keep, args.control)
        count = args.each or len(args.kinds)
        kinds = [args.kinds[(seed * count + i) % len(args.kinds)] for i in range(count)]
        for what, margin, losses in results(contest, args.presets, kinds):
            margins.setdefault(what, []).append(margin)
            lost[what] += bool(losses)
            for loss in losses:
                print(f"{contest.hard}; {what}: {loss}", flush=True)
    lines = (
        [what, len(all), lost[what], *(f"{q:.3f}" for q in np.quantile(all, [0, 0.5, 1]))]
        for what, all in margins.items()
    )
    print_table(["work", "seeds", "lost", "least margin", "median", "greatest"], lines)


if __name__ == "__main__":
    main()
