"""Recall, work and speed of any FAISS index of the supported kinds, under several settings."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from re_dist.index.evaluate.probing import Searched
from re_dist.index.evaluate.truth import Nearest, tolerance
from re_dist.index.model.factory import Factory
from re_dist.index.model.search_settings import SearchSettings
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
        """a@b is the share of the true first a that have a row as near among the first b found.

        The depth k is that of the `searches`.
        """
        return [self.shares(ranks) for ranks in self.ranks(np.stack(searches))]

    def shares(self, ranks: np.ndarray) -> Recalls:
        k, known = ranks.shape[1], self.ids.shape[1]
        return {
            f"{a}@{b}": float(found_shares(ranks[:, :b], a).mean()) if a <= known else None
            for a, b in ((1, 1), (1, k), (k, k))
        }

    def ranks(self, found: np.ndarray) -> np.ndarray:
        """For each result of each search, how many of the first true neighbours are nearer."""
        costs = self.costs
        if costs is None:
            costs = np.broadcast_to(np.arange(self.ids.shape[1]), self.ids.shape)
        own, first = np.full(found.shape, np.inf), np.sort(costs)[:, : found.shape[-1]]
        for ids, cost in zip(self.ids.T, costs.T, strict=True):
            np.copyto(own, cost[:, None], where=found == ids[:, None])
        slack = tolerance(first, self.metric)
        # Other rows can only tie where the known ones end in a tie.
        tied = costs.max(axis=1, keepdims=True) <= first[:, -1:] + slack
        ask = np.isinf(own) & (found != MISSING) & tied
        if self.measure and ask.any():
            own[ask] = self.measure(np.nonzero(ask)[1], found[ask])
        return sum((cost[:, None] + slack < own for cost in first.T), np.zeros(own.shape, np.int16))


def usual_probes(lists: int, stored: int) -> list[int]:
    most = min(lists, MOST_PROBES)
    return sorted({1 << power for power in range(most.bit_length())} | {most, stored})


def found_shares(ranks: np.ndarray, a: int) -> np.ndarray:
    """For each query, the share of its true first `a` that results of these `ranks` stand for."""
    return np.minimum((ranks < a).sum(axis=1), a) / a


@dataclass
class Curve:
    """The points measured so far at the depth `k`, by their settings.

    The index has the `stored` settings. `work` models the time of a query that scans so many rows.
    """

    factory: Factory
    stored: SearchSettings
    search: Callable[[int, Sequence[SearchSettings]], list[Searched]]
    work: Callable[[SearchSettings, float], float]
    k: int
    truth: Truth
    say: Callable[[str], None]
    own: np.ndarray | None  # the ids of queries that are rows of the index
    points: dict[SearchSettings, Point] = field(default_factory=dict)

    def measure(self, wanted: Sequence[SearchSettings]) -> list[Point]:
        if new := [each for each in dict.fromkeys(wanted) if each not in self.points]:
            searches = self.search(self.k + (self.own is not None), [*map(self._with_own, new)])
            found = np.stack([without_own(each.nearest, self.own).ids for each in searches])
            for settings, searched, ranks in zip(
                new, searches, self.truth.ranks(found), strict=True
            ):
                self.points[settings] = self._point(settings, searched, ranks)
                self.say("searched" + f" with {settings.as_text()}" * bool(settings.as_text()))
        return [self.points[each] for each in wanted]

    def at(self, settings: SearchSettings) -> Point:
        return self.measure([settings])[0]

    def recall(self, settings: SearchSettings) -> float:
        return recall_of(self.at(settings))

    def along(self, settings: SearchSettings, nprobes: Iterable[int]) -> list[Point]:
        """With each of `nprobes` in these settings, and any other that was measured in them."""
        self.measure([settings.with_nprobe(nprobe) for nprobe in nprobes])
        like = (each for each in self.points if each == settings.with_nprobe(each.nprobe))
        return [self.points[each] for each in sorted(like, key=lambda each: each.nprobe)]

    def _with_own(self, settings: SearchSettings) -> SearchSettings:
        """A query's own row takes one result and one candidate, and no more."""
        if self.own is None or not settings.k_factor:
            return settings
        return replace(settings, k_factor=(int(self.k * settings.k_factor) + 1.5) / (self.k + 1))

    def _point(self, settings: SearchSettings, searched: Searched, ranks: np.ndarray) -> Point:
        assert searched.scanned is not None
        scanned = float(searched.scanned.mean())
        return settings.as_json() | {
            "recall": self.truth.shares(ranks),
            "standard_error": float(found_shares(ranks, self.k).std() / len(ranks) ** 0.5),
            "scanned": scanned,
            "scanned_p99": float(np.quantile(searched.scanned, 0.99)),
            "work": self.work(settings, scanned),
            "queries_per_second": len(ranks) / searched.seconds,
        }


def recall_of(point: Point) -> float:
    """Its k@k, which comes last."""
    return [*point["recall"].values()][-1]


def without_own(found: Nearest, own: np.ndarray | None) -> Nearest:
    """One result fewer for each query: its `own` id, or else the last."""
    if own is None:
        return found
    order = np.argsort(found.ids == own[:, None], axis=1, kind="stable")[:, :-1]
    return Nearest(
        found.k - 1, *(np.take_along_axis(a, order, 1) for a in (found.costs, found.ids))
    )


def as_table(points: Sequence[Point]) -> str:
    lines = [["nprobe", *points[0]["recall"], "scanned", "queries/s"]]
    for point in points:
        shares = ("-" if value is None else f"{value:.4f}" for value in point["recall"].values())
        work = (f"{point[name]:,.0f}" for name in ("scanned", "queries_per_second"))
        lines.append([str(point["nprobe"] or "-"), *shares, *work])
    return "\n".join("".join(f"{cell:>11}" for cell in line) for line in lines)
