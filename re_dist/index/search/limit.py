"""Limiting a search to some rows: by a selector, or where FAISS takes none, by a copy of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import faiss
import numpy as np

from re_dist.index.search import views
from re_dist.index.search.places import Places
from re_dist.index.search.target import Target

_MOST_BITS_AN_ID = 512
"""A bitmap is the faster selector. Among sparser ids than this, a hash table is the smaller."""
_SMALL_BITMAP = 1 << 20  # bits, which are taken for however few ids
_FEW, _FEW_SHARE = 4096, 1 / 16
"""Up to so many of a shard's rows are all refined, sooner than many lists are scanned for them."""


@dataclass(frozen=True)
class Limit:
    """What to search in place of the shards, so that only the `wanted` ids can be found.

    `count` is about the number of their rows.
    """

    targets: list[Target]
    wanted: np.ndarray
    count: int

    @classmethod
    def of(cls, shards: Sequence[Places], wanted: np.ndarray) -> Self:
        """The ids are FAISS's. They ascend, and need not all be in the index."""
        targets, count, shared = [], 0.0, None
        for shard in (each for each in shards if each.layers.index.ntotal and len(wanted)):
            layers, target = shard.layers, Target.of(shard.layers)
            if by_position := layers.finds_positions or layers.id_map is not None:
                labels = np.sort(shard.of(wanted)[1])
                count += len(labels)
            else:
                labels, shared = wanted, shared or _selector(wanted)
                count += shard.estimate(wanted)
            if not len(labels):
                continue
            few = len(labels) <= min(_FEW, layers.index.ntotal * _FEW_SHARE)
            if few and layers.vectors is not None:
                targets.append(target.refining(labels))
            elif views.takes_selector(layers.core):
                selector = _selector(labels) if by_position else shared
                targets.append(replace(target, selector=selector))
            elif (copy := views.holding(layers, labels)).ntotal:
                targets.append(replace(target, copy=copy))
        return cls(targets, wanted, math.ceil(count))


def _selector(labels: np.ndarray) -> Any:
    """`labels` ascend."""
    if labels[0] < 0 or labels[-1] > max(_SMALL_BITMAP, _MOST_BITS_AN_ID * len(labels)):
        return faiss.IDSelectorBatch(labels)
    bits = np.zeros(labels[-1] // 8 + 1, np.uint8)
    np.add.at(bits, labels >> 3, (1 << (labels & 7)).astype(np.uint8))  # `bitwise_or.at` is slow
    return faiss.IDSelectorBitmap(bits)  # type: ignore[call-arg, arg-type]
