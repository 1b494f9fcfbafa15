"""The most queries a second that an index answers at a recall, in CPU time on one thread."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from re_dist.index.model.layers import Layers

Search = Callable[[int, float], np.ndarray]
"""The ids for all queries, from a breadth such as nprobe, and the candidates for each result."""

RERANKED = (24, 16, 12, 8, 6, 4, 3, 2, 1.5, 1)


class Best(NamedTuple):
    rate: float
    recall: float
    breadth: int
    reranked: float


@dataclass(frozen=True)
class Task:
    """`truth` has each query's k neighbours, of which a `target` share must be found."""

    queries: np.ndarray
    truth: np.ndarray
    target: float

    @property
    def k(self) -> int:
        return self.truth.shape[1]

    def recall(self, found: np.ndarray) -> float:
        return float((found[:, :, None] == self.truth[:, None]).any(axis=1).mean())

    def rate(self, search: Callable[[], Any], repeats: int = 3) -> float:
        return len(self.queries) / min(timed(search)[0] for _ in range(repeats))

    def best(self, search: Search, most: int, reranks: bool, least_rate: float = 0) -> Best | None:
        """Over breadths up to `most`. It gives up on settings that are below `least_rate`."""
        scale = 2 if self.k == 1 else 1
        ladder: Sequence[float] = [scale * each for each in RERANKED] if reranks else [1]
        found, low = list[Best](), 0
        for reranked in ladder[2 * (self.k > 10 and reranks) :]:  # fewer never need less breadth
            floor = max([least_rate, *(0.7 * each.rate for each in found)])
            if (
                least := self._least(
                    search, reranked, low, most, floor if found else least_rate / 3
                )
            ) is None:
                break
            low = least.breadth - 1
            found.append(least)
        if not found:
            return None
        finalists = sorted(found)[-2:]
        return max(
            each._replace(rate=self.rate(lambda one=each: search(one.breadth, one.reranked)))
            for each in finalists
        )

    def _least(
        self, search: Search, reranked: float, low: int, most: int, floor: float
    ) -> Best | None:
        """The least breadth above `low` that reaches the target, to within 3%."""
        reached, breadth, step = None, low + 1, 1.1 if low else 2
        while reached is None or reached.breadth - low > max(1, 0.03 * low):
            seconds, ids = timed(lambda at=breadth: search(at, reranked))
            tried = Best(len(ids) / seconds, self.recall(ids), breadth, reranked)
            if tried.recall >= self.target:
                reached = tried
            elif reached is None and (breadth == most or tried.rate < floor):
                return None
            else:
                low = breadth
            breadth = (low + reached.breadth) // 2 if reached else min(most, math.ceil(low * step))
            step = min(2, step**2)
        return reached

    def of_faiss(self, index: Any, least_rate: float = 0) -> Best | None:
        """For an index with lists, or a graph."""
        layers = Layers(index)

        def search(breadth: int, reranked: float) -> np.ndarray:
            if not layers.has_lists:
                layers.core.hnsw.efSearch = breadth
            else:
                layers.core.nprobe = breadth
            if layers.graph:
                layers.graph.hnsw.efSearch = 2 * breadth
            if layers.refinement:
                layers.refinement.k_factor = reranked
            return index.search(self.queries, self.k)[1]

        return self.best(search, layers.lists or 4096, bool(layers.refinement), least_rate)


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    result = run()
    return time.process_time() - began, result
