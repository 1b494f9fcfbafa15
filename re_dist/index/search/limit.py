"""Limiting a search to some rows: by a selector, or where FAISS takes none, by a copy of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import faiss
import numpy as np

from re_dist.index.model.layers import Layers
from re_dist.index.search import views
from re_dist.index.search.target import Target

_COUNTED, _COUNTED_LISTS = 1 << 17, 1024
"""A limit's rows are counted in a sample. A larger one is truer, and delays every search."""
_MOST_BITS_AN_ID = 512
"""A bitmap is the faster selector. Among sparser ids than this, a hash table is the smaller."""


@dataclass(frozen=True)
class Limit:
    """What to search in place of the shards, so that only the `wanted` ids can be found."""

    targets: list[Target]
    wanted: np.ndarray

    @classmethod
    def of(cls, shards: Sequence[Layers], ids: np.ndarray) -> Self:
        """`ids` are FAISS's, and need not all be in the index."""
        wanted, targets = np.unique(ids), []
        shared = _selector(wanted)
        for target in (Target.of(each) for each in shards if each.index.ntotal and len(wanted)):
            labels = wanted if target.ids is None else views.places_of(target.ids, wanted)
            if views.takes_selector(target.layers.core):
                selector = shared if target.ids is None else _selector(labels)
                targets.append(replace(target, selector=selector))
            elif (copy := views.holding(target.layers, labels)).ntotal:
                targets.append(replace(target, copy=copy))
        return cls(targets, wanted)

    @cached_property
    def count(self) -> int:
        """About the rows that can be found, in shards with lists. An id has any number."""
        samples = [_some_ids(target, _COUNTED // len(self.targets) + 1) for target in self.targets]
        ids, shares = zip(*samples, strict=True) if samples else ([self.wanted[:0]], [0])
        found = np.isin(np.concatenate(ids), self.wanted)
        return math.ceil(found @ np.repeat(shares, list(map(len, ids))))


def _some_ids(target: Target, most: int) -> tuple[np.ndarray, float]:
    """About so many ids from all over a shard, and the rows that each of them stands for."""
    layers, rows, ids = target.layers, target.layers.index.ntotal, target.ids
    if ids is None:
        lists = range(0, layers.core.nlist, 1 + (layers.core.nlist - 1) // _COUNTED_LISTS)
        step = 1 + rows // lists.step // most
        ids = np.concatenate([layers.list_ids(number)[::step] for number in lists])
    else:
        ids = ids[:: 1 + rows // most]
    return ids, rows / max(1, len(ids))


def _selector(labels: np.ndarray) -> Any:
    """`labels` ascend."""
    if not len(labels) or labels[0] < 0 or labels[-1] > _MOST_BITS_AN_ID * len(labels):
        return faiss.IDSelectorBatch(labels)
    bits = np.zeros(labels[-1] // 8 + 1, np.uint8)
    np.bitwise_or.at(bits, labels >> 3, (1 << (labels & 7)).astype(np.uint8))
    return faiss.IDSelectorBitmap(bits)  # type: ignore[call-arg, arg-type]
