"""Recall, work and speed of any FAISS index of the supported kinds, at one nprobe or several."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from re_dist.index.evaluate.probing import Searched
from re_dist.index.evaluate.truth import Nearest, tolerance
from re_dist.index.model.queries import TOP
from re_dist.index.search.target import MISSING

MOST_PROBES = 256
Point = dict[str, Any]
Recalls = dict[str, float | None]


@dataclass(frozen=True)
class Truth:
    """Each query's true neighbours, nearest first. With their `costs`, a tie counts as found.

    `measure` gives the costs of other rows, from the numbers of their queries and their ids.
    """

    ids: np.ndarray
    costs: np.ndarray | None = None
    metric: str = "l2"
    measure: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None

    def recalls(self, searches: Sequence[np.ndarray]) -> list[Recalls]:
        """a@b is the share of the true first a that have a row as near among the first b found."""

        def share(ranks: np.ndarray, a: int, b: int) -> float:
            return float(np.minimum((ranks[:, :b] < a).sum(axis=1), a).mean() / a)

        deep = self.ids.shape[1] >= TOP
        return [
            {
                "1@1": share(ranks, 1, 1),
                "1@10": share(ranks, 1, TOP),
                "10@10": share(ranks, TOP, TOP) if deep else None,
            }
            for ranks in self._ranks(np.stack(searches))
        ]

    def _ranks(self, found: np.ndarray) -> np.ndarray:
        """For each result of each search, how many of the first true neighbours are nearer."""
        costs = self.costs
        if costs is None:
            costs = np.broadcast_to(np.arange(self.ids.shape[1]), self.ids.shape)
        own, first = np.full(found.shape, np.inf), np.sort(costs)[:, :TOP]
        for ids, cost in zip(self.ids.T, costs.T, strict=True):
            np.copyto(own, cost[:, None], where=found == ids[:, None])
        slack = tolerance(first, self.metric)
        # Other rows can only tie where the known ones end in a tie.
        tied = costs.max(axis=1, keepdims=True) <= first[:, -1:] + slack
        ask = np.isinf(own) & (found != MISSING) & tied
        if self.measure and ask.any():
            own[ask] = self.measure(np.nonzero(ask)[1], found[ask])
        return sum((cost[:, None] + slack < own for cost in first.T), np.zeros(own.shape, np.int8))


def usual_probes(lists: int, stored: int) -> list[int]:
    most = min(lists, MOST_PROBES)
    return sorted({1 << power for power in range(most.bit_length())} | {most, stored})


@dataclass
class Curve:
    """The points measured so far, by nprobe, which is None for an index with no lists."""

    search: Callable[[Sequence[int | None]], list[Searched]]
    lists: int
    truth: Truth
    say: Callable[[str], None] = lambda message: None
    own: np.ndarray | None = None  # the ids of queries that are rows of the index
    points: dict[int | None, Point] = field(default_factory=dict)

    def measure(self, nprobes: Sequence[int | None]) -> None:
        searches = self.search(nprobes)
        found = [without_own(each.nearest, self.own).ids for each in searches]
        for nprobe, searched, recall in zip(
            nprobes, searches, self.truth.recalls(found), strict=True
        ):
            assert searched.scanned is not None
            self.points[nprobe] = {
                "nprobe": nprobe,
                "recall": recall,
                "scanned": float(searched.scanned.mean()),
                "scanned_p99": float(np.quantile(searched.scanned, 0.99)),
                "queries_per_second": len(self.truth.ids) / searched.seconds,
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


def without_own(found: Nearest, own: np.ndarray | None) -> Nearest:
    """One result fewer for each query: its `own` id, or else the last."""
    if own is None:
        return found
    order = np.argsort(found.ids == own[:, None], axis=1, kind="stable")[:, :-1]
    return Nearest(
        found.k - 1, *(np.take_along_axis(a, order, 1) for a in (found.costs, found.ids))
    )


def as_table(points: Sequence[Point]) -> str:
    lines = [["nprobe", "1@1", "1@10", "10@10", "scanned", "queries/s"]]
    for point in points:
        shares = ("-" if value is None else f"{value:.4f}" for value in point["recall"].values())
        work = (f"{point[name]:,.0f}" for name in ("scanned", "queries_per_second"))
        lines.append([str(point["nprobe"] or "-"), *shares, *work])
    return "\n".join("".join(f"{cell:>11}" for cell in line) for line in lines)
