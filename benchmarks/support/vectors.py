"""The vector sets of the benchmarks, and an error measure that does not use the product."""

import argparse
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from re_dist.io.inputs import open_rows


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--sift1m", type=Path, help="a folder that holds sift_base.fvecs")
    return parser


def read(path: Any, dtype: Any = np.float32, column: str | None = None) -> np.ndarray:
    rows = open_rows(path, column=column)
    return np.array(rows.read(0, rows.n), dtype)


def kmeans_error(rows: np.ndarray, centroids: np.ndarray) -> float:
    """Mean squared distance to the nearest centroid."""
    return float(faiss.knn(rows, np.asarray(centroids, np.float32), 1)[0].mean(dtype=np.float64))


def opq_error(rows: np.ndarray, rotation: np.ndarray, codebooks: np.ndarray) -> float:
    parts = np.split(rows @ rotation, len(codebooks), axis=1)
    return sum(map(kmeans_error, map(np.ascontiguousarray, parts), codebooks))


def timed(run: Callable[[], Any], patience: float = 2.5) -> tuple[float, Any]:
    """The median time of up to five runs, as many as start within `patience` seconds."""
    times: list[float] = []
    while len(times) < 5 and (not times or sum(times) < patience):
        began = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - began)
    return float(np.median(times)), result


def as_table(header: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    return "".join(f"{line}\n" for line in _markdown(header, lines))


def print_table(header: Sequence[str], lines: Iterable[Sequence[object]]) -> None:
    """Each line appears as soon as it is measured."""
    for line in _markdown(header, lines):
        print(line, flush=True)
    print()


def _markdown(header: Sequence[str], lines: Iterable[Sequence[object]]) -> Iterator[str]:
    for cells in itertools.chain([header, ["---"] * len(header)], lines):
        yield "| " + " | ".join(map(str, cells)) + " |"


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
