"""Each query's nearest rows in the shards of an index, by FAISS's own ids.

Settings travel with each call and the index is never changed, so threads may search at once.
"""

import os
import threading
from collections.abc import Sequence
from functools import cached_property

import faiss
import numpy as np

from re_dist.common.threads import spans
from re_dist.index.model.layers import Layers, small_batch
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.search.limit import Limit
from re_dist.index.search.target import MISSING, Found, Target, worst_score

_VALUES_AT_ONCE = 1 << 22  # queries × their probes or results; more take more of FAISS's memory

_thread = threading.local()


def _after_fork() -> None:
    """OpenMP would have the thread that forked wait for ever for its parent's team of threads."""
    _thread.forked = True
    faiss.omp_set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class Search:
    """A search of some shards, prepared once for any number of calls and threads.

    The stored settings serve unless others are `asked` for. A `limit` widens the stored nprobe.
    """

    def __init__(
        self, shards: Sequence[Layers], asked: SearchSettings, limit: Limit | None = None
    ) -> None:
        self._shards, self._limit, self._worst = shards, limit, worst_score(shards[0])
        lists = shards[0].lists
        settings, self._may_widen = shards[0].settings.overridden(asked, lists), False
        if limit and lists and not asked.nprobe:
            rows = sum(shard.index.ntotal for shard in shards)
            settings = settings.widened(rows, limit.count, lists)
            self._may_widen = settings.nprobe < lists
        targets = limit.targets if limit else [Target.of(s) for s in shards if s.index.ntotal]
        self._settings, self._each = settings, [target.prepared(settings) for target in targets]

    def nearest(self, queries: np.ndarray, k: int) -> Found:
        """A missing neighbour has the id −1 and an infinitely bad score."""
        if hasattr(_thread, "forked"):
            faiss.omp_set_num_threads(1)  # the caller may have asked for more since
        if len(queries) != 1:
            scores, ids = self._in_batches(queries, k)
        else:
            # A team has nothing to share here, and its waiting takes the cores of other callers.
            threads = faiss.omp_get_max_threads()
            faiss.omp_set_num_threads(1)
            try:
                scores, ids = self._in_shards(queries, k)
            finally:
                faiss.omp_set_num_threads(threads)
        if self._may_widen and MISSING in ids[:, -1].tolist():
            short = ids[:, -1] == MISSING
            scores[short], ids[short] = self._everywhere.nearest(queries[short], k)
        return scores, ids

    @cached_property
    def _everywhere(self) -> "Search":
        return Search(self._shards, self._settings.with_nprobe(self._shards[0].lists), self._limit)

    def _in_batches(self, queries: np.ndarray, k: int) -> Found:
        candidates = int(k * max(self._settings.k_factor, 1))
        size = max(1, _VALUES_AT_ONCE // max(candidates, self._settings.nprobe))
        small = small_batch(max(queries.shape[1], self._shards[0].core.d))
        if len(queries) > small and self._shards[0].needs_small_batches:
            size = min(size, small)
        return joined([self._in_shards(queries[span], k) for span in spans(len(queries), size)], k)

    def _in_shards(self, queries: np.ndarray, k: int) -> Found:
        if not self._each:
            shape = len(queries), k
            return np.full(shape, self._worst), np.full(shape, MISSING, np.int64)
        found = self._each[0](queries, k)
        for search in self._each[1:]:
            found = _merged(found, search(queries, k), np.sign(self._worst))
        return found


def nearest(shards: Sequence[Layers], queries: np.ndarray, k: int, asked: SearchSettings) -> Found:
    return Search(shards, asked).nearest(queries, int(k))


def joined(pieces: Sequence[Found], k: int) -> Found:
    """The results of consecutive queries. One piece is not copied."""
    if len(pieces) == 1:
        return pieces[0]
    scores, ids = zip(
        (np.empty((0, k), np.float32), np.empty((0, k), np.int64)), *pieces, strict=True
    )
    return np.concatenate(scores), np.concatenate(ids)


def _merged(first: Found, second: Found, sign: np.float32) -> Found:
    """The best k of both. Of equals, the first shard's wins."""
    scores, ids = np.hstack([first[0], second[0]]), np.hstack([first[1], second[1]])
    best = np.argsort(sign * scores, axis=1, kind="stable")[:, : first[0].shape[1]]
    return np.take_along_axis(scores, best, axis=1), np.take_along_axis(ids, best, axis=1)
