"""Each query's nearest rows in the shards of an index, by FAISS's own ids.

Settings travel with each call and the index is never changed, so threads may search at once.
"""

import os
import threading
from collections.abc import Sequence
from functools import partial, reduce

import faiss
import numpy as np

from re_dist.common.threads import spans
from re_dist.index.model.layers import Layers, small_batch
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.search.limit import Limit
from re_dist.index.search.target import MISSING, Found, Target

_VALUES_AT_ONCE = 1 << 22  # queries × their probes or results; more take more of FAISS's memory

_thread = threading.local()


def _after_fork() -> None:
    """OpenMP would have the thread that forked wait for ever for its parent's team of threads."""
    _thread.forked = True
    faiss.omp_set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def nearest(
    shards: Sequence[Layers],
    queries: np.ndarray,
    k: int,
    asked: SearchSettings,
    limit: Limit | None = None,
) -> Found:
    """The stored settings serve unless others are `asked` for. A `limit` widens the stored nprobe.

    A missing neighbour has the id −1 and an infinitely bad score.
    """
    if hasattr(_thread, "forked"):
        faiss.omp_set_num_threads(1)  # the caller may have asked for more since
    lists = shards[0].lists
    settings = shards[0].settings.overridden(asked, lists)
    if not lists or asked.nprobe or limit is None:
        return _search(shards, queries, k, settings, limit)
    settings = settings.widened(sum(shard.index.ntotal for shard in shards), limit.count, lists)
    scores, ids = _search(shards, queries, k, settings, limit)
    if settings.nprobe < lists and (short := ids[:, -1] == MISSING).any():
        everywhere = settings.with_nprobe(lists)
        scores[short], ids[short] = _search(shards, queries[short], k, everywhere, limit)
    return scores, ids


def joined(pieces: Sequence[Found], k: int) -> Found:
    """The results of consecutive queries. One piece is not copied."""
    if len(pieces) == 1:
        return pieces[0]
    scores, ids = zip(
        (np.empty((0, k), np.float32), np.empty((0, k), np.int64)), *pieces, strict=True
    )
    return np.concatenate(scores), np.concatenate(ids)


def _search(
    shards: Sequence[Layers],
    queries: np.ndarray,
    k: int,
    settings: SearchSettings,
    limit: Limit | None,
) -> Found:
    worst = np.float32(np.inf if shards[0].core.metric_type == faiss.METRIC_L2 else -np.inf)
    targets = limit.targets if limit else [Target.of(each) for each in shards if each.index.ntotal]
    if not targets:
        return np.full((len(queries), k), worst), np.full((len(queries), k), MISSING, np.int64)

    def search(target: Target, some: np.ndarray) -> Found:
        scores, ids = target.search(some, int(k), settings)
        scores[ids == MISSING] = worst
        return scores, ids

    merge = partial(_merged, sign=np.sign(worst))
    size = max(1, _VALUES_AT_ONCE // max(k, settings.nprobe))
    small = small_batch(max(queries.shape[1], shards[0].core.d))
    if len(queries) > small and shards[0].needs_small_batches:
        size = min(size, small)
    pieces = (queries[span] for span in spans(len(queries), size))
    return joined([reduce(merge, (search(each, some) for each in targets)) for some in pieces], k)


def _merged(first: Found, second: Found, sign: np.float32) -> Found:
    """The best k of both. Of equals, the first shard's wins."""
    scores, ids = np.hstack([first[0], second[0]]), np.hstack([first[1], second[1]])
    best = np.argsort(sign * scores, axis=1, kind="stable")[:, : first[0].shape[1]]
    return np.take_along_axis(scores, best, axis=1), np.take_along_axis(ids, best, axis=1)
