"""Compiles every kernel. `python -m re_dist.native.build` does so in place, for this processor."""

import os
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

from re_dist.native.kernels import BUILT, compile_files
from re_dist.native.targets import Target, chosen

MOST_COMPILERS = 6
"""At once. Each takes about 400 MB, and repeats the work on the functions that files share."""


def kernel_files() -> list[Path]:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return [file for file in files if re.search(rb"^@\w*kernel\b", file.read_bytes(), re.M)]


def build(root: Path, targets: Sequence[Target]) -> None:
    """Fill a folder in `root` for each target, and take from it what is out of date."""
    files, compilers = kernel_files(), min(os.cpu_count() or 1, MOST_COMPILERS)
    shares = [files[first::compilers] for first in range(min(compilers, len(files)))]
    for target in targets:
        (root / target.folder).mkdir(parents=True, exist_ok=True)

    def work(job: tuple[Target, list[Path]]) -> list[Path]:
        return compile_files(job[1], job[0], root / job[0].folder)

    with ThreadPoolExecutor(compilers) as pool:
        current = {file for made in pool.map(work, product(targets, shares)) for file in made}
    for target in targets:
        for stale in set((root / target.folder).iterdir()) - current:
            stale.unlink()


if __name__ == "__main__":
    build(BUILT, [chosen()])
