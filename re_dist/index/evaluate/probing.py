"""Searching a stored index for an evaluation: each shard on a worker, under several settings."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from re_dist.common.heartbeat import beat
from re_dist.common.threads import each, spans
from re_dist.engine.job import Job
from re_dist.engine.tasks import run_tasks
from re_dist.index.evaluate.truth import Nearest
from re_dist.index.folder.ids import among
from re_dist.index.folder.mapped import held_ids
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.search.nearest import joined, nearest
from re_dist.index.write.contents import Contents, model_memory
from re_dist.vectors.search import faiss_threads

WARM_UP = 1000
"""Queries in a first search, which starts threads and reads mapped pages."""


@dataclass(frozen=True)
class Searched:
    """The `seconds` are those of all shards in turn. Each query `scanned` so many rows in all."""

    nearest: Nearest
    seconds: float
    scanned: np.ndarray | None

    def __add__(self, later: Self) -> Self:
        best, seconds = self.nearest + later.nearest, self.seconds + later.seconds
        return replace(self, nearest=best, seconds=seconds)


def search_shards(
    job: Job,
    index: PinnedIndex,
    found: Contents,
    queries: np.ndarray,
    batch: int | None,
    k: int,
    asked: Sequence[SearchSettings],
) -> list[Searched]:
    """FAISS's rounding depends on its threads, unless each takes a `batch` of queries alone."""
    search = partial(_search, index, queries, batch, k, asked, job.pool.threads)
    names = [name for name, count in found.rows.items() if count]
    tasks = [partial(search, name, found.sizes if name == names[0] else None) for name in names]
    reserve = model_memory(index) + 2 * queries.nbytes + 32 * k * len(queries) * len(asked)
    shards = run_tasks(job, tasks, reserve, None)
    total = next(shards)
    for shard in shards:
        total = [first + later for first, later in zip(total, shard, strict=True)]
    return total


def which_held(job: Job, index: PinnedIndex, found: Contents, ascending: np.ndarray) -> np.ndarray:
    """Which of these ids the index holds."""
    tasks = [partial(_which_held, index, name, ascending) for name in found.rows]
    held = np.zeros(len(ascending), bool)
    for shard in run_tasks(job, tasks, model_memory(index) + 2 * ascending.nbytes, None):
        held |= shard
    return held


def _search(
    index: PinnedIndex,
    queries: np.ndarray,
    batch: int | None,
    k: int,
    asked: Sequence[SearchSettings],
    threads: int,
    name: str,
    sizes: np.ndarray | None,
) -> list[Searched]:
    """Shards share their centroids, so one counts the scan for all, given all lists' `sizes`."""
    layers, results = index.shard(name, searched=True), list[Searched]()
    sign = 1 if index.report["metric"] == "l2" else -1
    cuts = spans(len(queries), batch or len(queries))

    def search(settings: SearchSettings, span: slice) -> tuple[np.ndarray, np.ndarray]:
        with faiss_threads(1 if batch else threads):
            return nearest([layers], queries[span], k, settings)

    def count(settings: SearchSettings, span: slice) -> np.ndarray:
        assert sizes is not None
        with faiss_threads(1 if batch else threads):
            return layers.scanned(queries[span], settings, sizes)

    search(asked[0], slice(batch or WARM_UP))
    for settings in asked:
        began = time.perf_counter()
        scores, ids = joined(each(partial(search, settings), cuts), k)
        seconds, scanned = time.perf_counter() - began, sizes
        if sizes is not None and settings.nprobe:
            scanned = np.concatenate(each(partial(count, settings), cuts))
        results.append(Searched(Nearest(k, sign * scores, ids), seconds, scanned))
        beat()
    return results


def _which_held(index: PinnedIndex, name: str, ascending: np.ndarray) -> np.ndarray:
    held = np.zeros(len(ascending), bool)
    for ids in held_ids(index.shard(name)):
        held[np.searchsorted(ascending, ids[among(ids, ascending)])] = True
    return held
