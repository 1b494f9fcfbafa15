"""Recall, work and speed of any FAISS index of the supported kinds, at one nprobe or several."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from re_dist.index.held_back import TOP
from re_dist.index.layers import Layers

MOST_PROBES = 256
Point = dict[str, Any]


def recalls(found: np.ndarray, truth: np.ndarray) -> dict[str, float | None]:
    """a@b is the share of the true first a that are among the first b found."""

    def share(a: int, b: int) -> float:
        return float((truth[:, :a, None] == found[:, None, :b]).any(axis=2).mean())

    full = share(TOP, TOP) if truth.shape[1] >= TOP else None
    return {"1@1": share(1, 1), "1@10": share(1, TOP), "10@10": full}


def usual_probes(lists: int, stored: int) -> list[int]:
    most = min(lists, MOST_PROBES)
    return sorted({1 << power for power in range(most.bit_length())} | {most, stored})


@dataclass
class Curve:
    """The points measured so far, by nprobe, which is None for an index with no lists."""

    layers: Layers
    queries: np.ndarray
    truth: np.ndarray
    say: Callable[[str], None] = lambda message: None
    own: np.ndarray | None = None  # the ids of queries that are rows of the index
    points: dict[int | None, Point] = field(default_factory=dict)

    def at(self, nprobe: int | None) -> Point:
        if nprobe not in self.points:
            if nprobe is not None:
                self.layers.core.nprobe = nprobe
            if not self.points:  # the first search starts threads and reads mapped pages
                self.layers.index.search(self.queries[:1000], TOP)
            began = time.perf_counter()
            found = self.layers.index.search(self.queries, TOP + (self.own is not None))[1]
            seconds = time.perf_counter() - began
            scanned = self._scanned(nprobe)
            self.points[nprobe] = {
                "nprobe": nprobe,
                "recall": recalls(without_own(found, self.own), self.truth),
                "scanned": float(scanned.mean()),
                "scanned_p99": float(np.quantile(scanned, 0.99)),
                "queries_per_second": len(found) / seconds,
            }
            self.say("searched" + (f" with nprobe {nprobe}" if nprobe else ""))
        return self.points[nprobe]

    def least_probes(self, target: float) -> int | None:
        """An nprobe whose 10@10 reaches `target` while the one before it does not, if any."""

        def reaches(nprobe: int) -> bool:
            return self.at(nprobe)["recall"]["10@10"] >= target

        lists, low, high = self.layers.core.nlist, 0, 1
        while not reaches(high):
            if high == lists:
                return None
            low, high = high, min(2 * high, lists)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if reaches(middle) else (middle, high)
        return high

    def in_order(self) -> list[Point]:
        return sorted(self.points.values(), key=lambda point: point["nprobe"] or 0)

    def _scanned(self, nprobe: int | None) -> np.ndarray:
        if nprobe is None:
            return np.array([self.layers.index.ntotal])
        return self.layers.scanned(self.queries, nprobe, self.layers.sizes())


def without_own(found: np.ndarray, own: np.ndarray | None) -> np.ndarray:
    """One result fewer for each query: its `own` id, or else the last."""
    if own is None:
        return found
    order = np.argsort(found == own[:, None], axis=1, kind="stable")
    return np.take_along_axis(found, order[:, :-1], axis=1)


def as_table(points: Sequence[Point]) -> str:
    lines = [["nprobe", "1@1", "1@10", "10@10", "scanned", "queries/s"]]
    for point in points:
        shares = ("-" if value is None else f"{value:.4f}" for value in point["recall"].values())
        work = (f"{point[name]:,.0f}" for name in ("scanned", "queries_per_second"))
        lines.append([str(point["nprobe"] or "-"), *shares, *work])
    return "\n".join("".join(f"{cell:>11}" for cell in line) for line in lines)
