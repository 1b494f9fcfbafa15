"""The stored vectors of some rows, decoded and taken back to the space of the user's rows."""

from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from re_dist.errors import InputError
from re_dist.index.folder.blocks import Blocks
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.runs import bounds_of
from re_dist.index.folder.stored import ENCODER
from re_dist.index.model.assembly import model_of
from re_dist.index.model.codecs.protocol import Codec
from re_dist.index.model.factory import Factory
from re_dist.index.model.layers import Layers
from re_dist.index.search.searcher import Searcher
from re_dist.index.search.views import picked


class Vectors:
    """Those of the rows that a `searcher` can find. A refinement's serve where there is one."""

    def __init__(self, searcher: Searcher) -> None:
        self._searcher, stored = searcher, searcher.stored
        report = stored.report
        self._model = model_of(stored.shards[0], Factory.parse(report["factory"]), report["metric"])

    def of(self, ids: pa.Array) -> np.ndarray:
        searcher, wanted = self._searcher, self._searcher.numbers(ids)
        shards = [shard for shard in searcher.places if shard.layers.index.ntotal]
        found = [shard.of(wanted) for shard in shards]
        held = searcher.own_ids(np.concatenate([wanted[:0], *(some for some, _ in found)]))
        order = _order(ids, held)
        if not len(ids):
            return np.empty((0, self._model.d), np.float32)
        pairs = zip(shards, found, strict=True)
        codec = self._model.factory.codec
        points = np.vstack([_decoded(one.layers, codec, at) for one, (_, at) in pairs if len(at)])
        for matrix, offset in self._inverses:
            points = (points - offset) @ matrix
        return self._model.centring.restored(points)[order]

    @cached_property
    def _inverses(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Of what the transforms do to rows, last first. FAISS knows only what queries undergo."""
        model, inverses = self._model, list[tuple[np.ndarray, np.ndarray]]()
        if model.factory.refine or not model.factory.transforms:
            return inverses
        model = model.having(PinnedIndex(self._searcher.stored.version).arrays(ENCODER))
        for transform, d in model.factory.with_widths(model.d):
            offset = transform.apply(np.zeros((1, d), np.float32))
            matrix = transform.apply(np.eye(d, dtype=np.float32)) - offset
            inverse = matrix.T if transform.keeps_distances(d) else np.linalg.pinv(matrix)
            inverses.insert(0, (inverse, offset))
        return inverses


def _order(ids: pa.Array, held: pa.Array) -> np.ndarray:
    """The place of each of the `ids` among those that are `held`."""
    order, counts = pc.index_in(ids, held), pc.value_counts(held)
    if order.null_count:
        unknown = ids.filter(order.is_null())
        raise InputError(f"the index does not hold {_named(unknown)}", kind="missing")
    if len(counts) < len(held):
        repeated = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
        raise InputError(f"the index has several rows, and no one vector, for {_named(repeated)}")
    return order.to_numpy()


def _named(ids: pa.Array) -> str:
    return f"the id {ids[0].as_py()!r}" + (f" and {len(ids) - 1:,} more" if len(ids) > 1 else "")


def _decoded(layers: Layers, codec: Codec, places: np.ndarray) -> np.ndarray:
    """What the finest codes at these places stand for."""
    core = layers.core
    if layers.vectors is not None or not layers.has_lists:
        return (layers.vectors or core).reconstruct_batch(places)
    bounds, blocks = bounds_of(layers.sizes()), Blocks(core.code_size, core)
    order, points = np.argsort(places), np.empty((len(places), core.d), np.float32)
    lists = np.searchsorted(bounds, places[order], "right") - 1
    numbers, starts = np.unique(lists, return_index=True)
    for number, here in zip(numbers.tolist(), np.split(order, starts[1:]), strict=True):
        codes = picked(blocks, core.invlists.get_codes(number), places[here] - bounds[number])
        points[here] = codec.decode(codes, core, number)
    return points
