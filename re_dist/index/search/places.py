"""Where a shard holds the rows with some ids."""

from functools import cached_property

import numpy as np

from re_dist.index.folder.mapped import held_ids
from re_dist.index.model.layers import Layers, view

_COUNTED, _COUNTED_LISTS = 1 << 17, 1024
"""Ids in lists are counted in a sample. A larger one is truer, and delays the first limit."""


class Places:
    """Of one of so many `shards`. Its tables are made when first used, and then kept.

    Ids are FAISS's. Those that are `wanted` ascend, and need not be here.
    """

    def __init__(self, layers: Layers, shards: int) -> None:
        self.layers, self._counted = layers, _COUNTED // shards + 1

    def of(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ids of the wanted rows, and their places in the order of `held_ids`."""
        if not self.layers.finds_positions:
            return self._table.rows(wanted)
        held = wanted[slice(*np.searchsorted(wanted, [0, self.layers.index.ntotal]))]
        return held, held

    def estimate(self, wanted: np.ndarray) -> float:
        """About the number of wanted rows, where the lists hold the ids and may be on disk."""
        sample = self._sample
        return len(sample.rows(wanted)[0]) * self.layers.index.ntotal / max(1, len(sample.ids))

    @cached_property
    def _table(self) -> "_Table":
        if (id_map := self.layers.id_map) is not None:
            return _Table(view(id_map.data(), id_map.size()))
        return _Table(np.concatenate(list(held_ids(self.layers))))

    @cached_property
    def _sample(self) -> "_Table":
        layers = self.layers
        lists = range(0, layers.lists, 1 + (layers.lists - 1) // _COUNTED_LISTS)
        step = 1 + layers.index.ntotal // lists.step // self._counted
        return _Table(np.concatenate([layers.list_ids(number)[::step] for number in lists]))


class _Table:
    """Ids in ascending order. Those that come so are not copied."""

    def __init__(self, ids: np.ndarray) -> None:
        self._order = None if (ids[:-1] <= ids[1:]).all() else np.argsort(ids)
        self.ids = ids if self._order is None else ids[self._order]
        self._repeats = (self.ids[:-1] == self.ids[1:]).any()

    def rows(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ids that are `wanted`, as often as they occur, and where they were."""
        at = np.searchsorted(self.ids, wanted)
        if self._repeats or not len(self.ids):
            counts = np.searchsorted(self.ids, wanted, "right") - at
            at = np.repeat(at - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
        else:
            at = at[self.ids.take(at, mode="clip") == wanted]
        return self.ids[at], at if self._order is None else self._order[at]


def ascending(ids: np.ndarray) -> np.ndarray:
    """Each id once. `np.unique` takes many times as long."""
    ids = np.sort(ids)
    return np.concatenate([ids[:1], ids[1:][ids[1:] != ids[:-1]]])
