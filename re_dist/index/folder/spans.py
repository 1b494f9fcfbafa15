"""Which shards may hold which ids, so that an edit need not open the others.

Spans are an (n, 3) array: the number of a shard, and the lowest and the highest of some of its ids.
"""

from collections.abc import Iterable, Sequence

import numpy as np

SHARDS = "shards.npz"
"""The `spans` of an index in shards, and the `sizes` of its lists over all of them."""
ANY_ID = np.iinfo(np.int64).min, np.iinfo(np.int64).max


def joined_spans(spans: Iterable[Sequence[int]]) -> np.ndarray:
    """Those of one shard that overlap or touch become one."""
    joined: list[list[int]] = []
    for shard, low, high in sorted(map(tuple, spans)):
        if joined and joined[-1][0] == shard and low <= joined[-1][2] + 1:
            joined[-1][2] = max(joined[-1][2], high)
        else:
            joined.append([shard, low, high])
    return np.array(joined, np.int64).reshape(-1, 3)


def shards_with(spans: np.ndarray, ids: np.ndarray) -> set[int]:
    ascending, (shards, lows, highs) = np.sort(ids), spans.T
    within = np.searchsorted(ascending, lows) < np.searchsorted(ascending, highs, "right")
    return set(shards[within].tolist())
