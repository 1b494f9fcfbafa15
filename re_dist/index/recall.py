"""Recall, work and speed of any FAISS index of the supported kinds, at one nprobe or several."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from re_dist.index.held_back import TOP
from re_dist.index.probing import Searched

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

    search: Callable[[Sequence[int | None]], list[Searched]]
    lists: int
    truth: np.ndarray
    say: Callable[[str], None] = lambda message: None
    own: np.ndarray | None = None  # the ids of queries that are rows of the index
    points: dict[int | None, Point] = field(default_factory=dict)

    def measure(self, nprobes: Sequence[int | None]) -> None:
        for nprobe, searched in zip(nprobes, self.search(nprobes), strict=True):
            assert searched.scanned is not None
            self.points[nprobe] = {
                "nprobe": nprobe,
                "recall": recalls(without_own(searched.nearest.ids, self.own), self.truth),
                "scanned": float(searched.scanned.mean()),
                "scanned_p99": float(np.quantile(searched.scanned, 0.99)),
                "queries_per_second": len(self.truth) / searched.seconds,
            }
            self.say("searched" + (f" with nprobe {nprobe}" if nprobe else ""))

    def at(self, nprobe: int | None) -> Point:
        if nprobe not in self.points:
            self.measure([nprobe])
        return self.points[nprobe]

    def least_probes(self, target: float) -> int | None:
        """An nprobe whose 10@10 reaches `target` while the one before it does not, if any."""

        def reaches(nprobe: int) -> bool:
            return self.at(nprobe)["recall"]["10@10"] >= target

        lists, low, high = self.lists, 0, 1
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
