"""The rows of a FAISS index that is mapped into memory: their ids, and the rows as a run."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from re_dist.common.heartbeat import beat
from re_dist.common.threads import spans
from re_dist.index.folder.blocks import Blocks
from re_dist.index.folder.ids import BATCH, among
from re_dist.index.folder.runs import bounds_of, ids_of, rows_a_piece, table
from re_dist.index.model.layers import Layers, view


def held_ids(layers: Layers) -> Iterator[np.ndarray]:
    """All that a search can return, in batches: by position if it has one, and else by list."""
    if layers.has_lists and layers.vectors is None:
        return _listed_ids(layers)
    return (_ids_by_position(layers, span) for span in spans(layers.index.ntotal, BATCH))


class MappedRun:
    """An index's rows, but for those whose ids are among the ascending `unwanted`."""

    def __init__(self, layers: Layers, unwanted: np.ndarray) -> None:
        self._layers, self._blocks = layers, Blocks(layers.core.code_size, layers.core)
        self._whole = bounds_of(layers.sizes())
        self._gone_kept = self._gone_entries = _places(held_ids(layers), unwanted)
        if layers.has_lists and layers.vectors is not None:
            self._gone_entries = _places(_listed_ids(layers), self._gone_kept)
        self._bounds = self._whole - np.searchsorted(self._gone_entries, self._whole)
        self.rows = int(self._bounds[-1])

    def bounds(self, first: int, last: int) -> np.ndarray:
        return self._bounds[first : last + 1]

    def entries(self, start: int, stop: int) -> np.ndarray:
        rows = _remaining(self._entries, self._blocks.code_size, self._gone_entries, start, stop)
        if self._layers.vectors is not None:
            ids_of(rows)[:] -= np.searchsorted(self._gone_kept, ids_of(rows))
        return rows

    def kept(self, start: int, stop: int) -> np.ndarray:
        return _remaining(self._kept, self._layers.vectors.code_size, self._gone_kept, start, stop)

    def _entries(self, span: slice) -> np.ndarray:
        layers, blocks, core = self._layers, self._blocks, self._layers.core
        ids, codes = [], []
        for number, size, share in shares(self._whole, span):
            if layers.has_lists:
                ids.append(view(core.invlists.get_ids(number), size)[share])
                data = view(core.invlists.get_codes(number), blocks.bytes_for(size))
            else:
                refines = layers.vectors is not None
                ids.append(np.r_[share] if refines else _ids_by_position(layers, share))
                data = view(core.codes.data(), blocks.bytes_for(size))
            whole, skip = divmod(share.start, blocks.rows)
            data = data[whole * blocks.size : blocks.bytes_for(share.stop)]
            codes.append(blocks.unpack(data, skip + len(ids[-1]))[skip:])
        return table(np.concatenate(ids), np.concatenate(codes))

    def _kept(self, span: slice) -> np.ndarray:
        vectors = self._layers.vectors
        values = view(vectors.codes.data(), vectors.codes.size()).reshape(-1, vectors.code_size)
        return table(_ids_by_position(self._layers, span), values[span])


def _remaining(
    read: Callable[[slice], np.ndarray], width: int, gone: np.ndarray, start: int, stop: int
) -> np.ndarray:
    """A range of the rows that are left of a table when those at the places `gone` have gone."""
    ends = np.array([start, stop - 1])
    first, last = (ends + np.searchsorted(gone - np.arange(len(gone)), ends, "right")).tolist()
    pieces = []
    for span in spans(last + 1 - first, rows_a_piece(width)):
        low, high = first + span.start, first + span.stop
        rows, here = read(slice(low, high)), gone[slice(*np.searchsorted(gone, [low, high]))]
        pieces.append(np.delete(rows, here - low, axis=0) if len(here) else rows)
        beat()
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _places(batches: Iterator[np.ndarray], wanted: np.ndarray) -> np.ndarray:
    """Where the ascending `wanted` are among all the values in `batches`."""
    found, at = [np.empty(0, np.int64)], 0
    for batch in batches if len(wanted) else ():
        found.append(at + np.flatnonzero(among(batch, wanted)))
        at += len(batch)
    return np.concatenate(found)


def shares(bounds: np.ndarray, span: slice) -> Iterator[tuple[int, int, slice]]:
    """Each list with entries in a range: its number, its size, and the range within it."""
    first = int(np.searchsorted(bounds, span.start, "right")) - 1
    edges = bounds[first : np.searchsorted(bounds, span.stop) + 1].tolist()
    for number, (low, high) in enumerate(itertools.pairwise(edges), first):
        if low < high:
            yield number, high - low, slice(max(span.start - low, 0), min(span.stop, high) - low)


def _listed_ids(layers: Layers) -> Iterator[np.ndarray]:
    bounds, lists = bounds_of(layers.sizes()), layers.core.invlists
    for span in spans(int(bounds[-1]), BATCH):
        parts = shares(bounds, span)
        yield np.concatenate([view(lists.get_ids(i), size)[share] for i, size, share in parts])
        beat()


def _ids_by_position(layers: Layers, span: slice) -> np.ndarray:
    if layers.id_map is None:
        return np.arange(span.start, span.stop, dtype=np.int64)
    return view(layers.id_map.data(), layers.id_map.size())[span].copy()
