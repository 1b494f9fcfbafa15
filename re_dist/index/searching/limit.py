"""Limiting a search to some rows: by a selector, or where FAISS takes none, by a copy of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import faiss
import numpy as np

from re_dist.index.layers import Layers
from re_dist.index.searching import twins
from re_dist.index.searching.target import Target

_MOST_BITS_AN_ID = 512
"""A bitmap is the faster selector. Among sparser ids than this, a hash table is the smaller."""


@dataclass(frozen=True)
class Limit:
    """What to search in place of the shards, so that only `count` wanted ids can be found."""

    targets: list[Target]
    count: int

    @classmethod
    def of(cls, shards: Sequence[Layers], ids: np.ndarray) -> Self:
        """`ids` are FAISS's, and need not all be in the index."""
        wanted, targets = np.unique(ids), []
        shared = _selector(wanted)
        for target in (Target.of(each) for each in shards if each.index.ntotal and len(wanted)):
            labels = wanted if target.ids is None else twins.places_of(target.ids, wanted)
            if twins.takes_selector(target.layers.core):
                selector = shared if target.ids is None else _selector(labels)
                targets.append(replace(target, selector=selector))
            elif (twin := twins.holding(target.layers.core, labels)).ntotal:
                targets.append(replace(target, twin=twin))
        return cls(targets, len(wanted))


def _selector(labels: np.ndarray) -> Any:
    """`labels` ascend."""
    if not len(labels) or labels[0] < 0 or labels[-1] > _MOST_BITS_AN_ID * len(labels):
        return faiss.IDSelectorBatch(labels)
    bits = np.zeros(labels[-1] // 8 + 1, np.uint8)
    np.bitwise_or.at(bits, labels >> 3, (1 << (labels & 7)).astype(np.uint8))
    return faiss.IDSelectorBitmap(bits)  # type: ignore[call-arg, arg-type]
