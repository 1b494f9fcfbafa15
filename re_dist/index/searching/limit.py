"""Limiting a search to some rows: by a selector, or where FAISS takes none, by a copy of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import faiss
import numpy as np

from re_dist.core.threads import spans
from re_dist.index.ids import BATCH
from re_dist.index.layers import Layers
from re_dist.index.searching import twins
from re_dist.index.searching.target import Target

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
            labels = wanted if target.ids is None else twins.places_of(target.ids, wanted)
            if twins.takes_selector(target.layers.core):
                selector = shared if target.ids is None else _selector(labels)
                targets.append(replace(target, selector=selector))
            elif (twin := twins.holding(target.layers, labels)).ntotal:
                targets.append(replace(target, twin=twin))
        return cls(targets, wanted)

    @cached_property
    def count(self) -> int:
        """The rows that can be found, in shards with lists. An id may have none, or several."""
        batches = (ids for target in self.targets for ids in _held(target, len(self.wanted)))
        return sum(int(np.isin(ids, self.wanted).sum()) for ids in batches)


def _held(target: Target, least: int) -> Iterator[np.ndarray]:
    """A shard's ids, in batches of about `least` or more."""
    layers, size = target.layers, max(least, BATCH)
    if target.ids is not None:
        return (target.ids[span] for span in spans(len(target.ids), size))
    lists = range(layers.core.nlist)
    groups = spans(len(lists), 1 + len(lists) * size // layers.index.ntotal)
    return (np.concatenate([*map(layers.list_ids, lists[group])]) for group in groups)


def _selector(labels: np.ndarray) -> Any:
    """`labels` ascend."""
    if not len(labels) or labels[0] < 0 or labels[-1] > _MOST_BITS_AN_ID * len(labels):
        return faiss.IDSelectorBatch(labels)
    bits = np.zeros(labels[-1] // 8 + 1, np.uint8)
    np.bitwise_or.at(bits, labels >> 3, (1 << (labels & 7)).astype(np.uint8))
    return faiss.IDSelectorBitmap(bits)  # type: ignore[call-arg, arg-type]
