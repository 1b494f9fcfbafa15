"""Searching a small index on the driver, to check a shortcut against the plain way."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import faiss
import numpy as np

from re_dist.common.bfloat16 import widened
from re_dist.common.threads import each, spans
from re_dist.core.sharded import Chunk
from re_dist.engine.job import Job
from re_dist.engine.pool import retry
from re_dist.index.folder.runs import Merged, PartRun
from re_dist.index.folder.stored import INDEX
from re_dist.index.model.layers import Layers
from re_dist.index.model.queries import BASE_ROWS, TOP, QuerySample, QuerySource
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.model.trained import IndexModel
from re_dist.index.write.files import Form
from re_dist.io.rows import Rows
from re_dist.vectors.lowest import Lowest
from re_dist.vectors.search import one_thread, squared_norms
from re_dist.vectors.statistics import draw, gather

QUERIES = 384
"""The most of each kind. They tell recalls apart by about 0.01."""
FAR_SHARE, TAIL_SHARE = 1 / 40, 1 / 15
"""Of all rows, the most that count as the farthest; and of a sample, those that are its tail."""
LONGER_SCAN = 1.1
"""Scans come in whole lists, so one that is so many times as long counts as equal."""


class SmallIndex:
    """FAISS's index of a model and some rows. Its results do not depend on the threads."""

    def __init__(self, model: IndexModel, rows: np.ndarray) -> None:
        cuts = spans(len(rows), 1024)
        parts = each(lambda span: model.encode(rows[span]), cuts)
        runs = [
            PartRun(replace(part, ids=np.arange(span.start, span.stop)), model.factory.lists)
            for span, part in zip(cuts, parts, strict=True)
        ]
        form = Form(model, SearchSettings.usual(model.factory.lists))
        merged = Merged(runs, form.shape)
        data = b"".join(form.layout(merged.sizes(), INDEX).chunks(INDEX, merged))
        self.model, self.lists = model, np.concatenate([part.lists for part in parts])
        self.layers = Layers(faiss.deserialize_index(np.frombuffer(data, np.uint8)))

    def search(self, queries: np.ndarray, nprobe: int) -> np.ndarray:
        if self.layers.has_lists:
            self.layers.core.nprobe = nprobe

        def search(span: slice) -> np.ndarray:
            with one_thread():
                return self.layers.index.search(queries[span].astype(np.float32), TOP)[1]

        return np.concatenate(each(search, spans(len(queries), 64)))


@dataclass
class Trial:
    """Three kinds of queries in one base: ordinary rows, those of the tail, and the farthest.

    Each row of the base stands for its `shares` of all the rows.
    """

    kinds: list[QuerySample]
    shares: np.ndarray
    _last: list[SmallIndex] = field(default_factory=list)

    @classmethod
    def of(cls, job: Job, rows: Rows, centre: np.ndarray, queries: QuerySource) -> Self:
        rng = np.random.default_rng([queries.seed, 5])
        numbers = draw(rng, rows.n, BASE_ROWS + 2 * QUERIES)
        with job.timing("reading"), job.load(rows, state=0) as table:
            count = min(2 * QUERIES, math.ceil(FAR_SHARE * rows.n))
            far = table.total(partial(_farthest, centre, count))
            usual = retry(lambda: gather(table, np.setdiff1d(numbers, far.numbers)))[0]
        usual, farthest = rng.permutation(usual), rng.permutation(far.rows)
        ordinary, usual = np.split(usual, [min(QUERIES, len(usual) // 5)])
        out = np.argsort(-squared_norms(usual - centre), kind="stable")
        tail = out[: int(TAIL_SHARE * len(out)) : 2][:QUERIES]
        base = np.concatenate([farthest[::2], np.delete(usual, tail, axis=0)])
        shares = np.where(np.arange(len(base)) < len(farthest[::2]), 1, rows.n / len(numbers))
        held = queries.split(base, ordinary)
        rare = (QuerySample(held.base, x, queries.metric) for x in (usual[tail], farthest[1::2]))
        return cls([held, *rare], np.append(shares, np.ones(len(held.base) - len(base))))

    def gains(self, model: IndexModel, plain: IndexModel) -> np.ndarray:
        """For each kind of query, the recall that `model` gains in a scan as long as `plain`'s.

        That is the least over a short scan and a long one.
        """
        ours, theirs = self._last = [self._index(model), self._index(plain)]
        lists = max(1, plain.factory.lists)
        probes = {min(lists, round(times * math.sqrt(lists))) for times in (1, 4)}

        def gain(held: QuerySample, nprobe: int) -> float:
            if not len(held.queries):
                return 0.0
            own = nprobe
            if not np.array_equal(ours.lists, theirs.lists):
                scans = self._scans(ours, held, min(lists, 4 * nprobe))
                allowed = LONGER_SCAN * self._scans(theirs, held, nprobe)[-1]
                own = max(1, np.searchsorted(scans, allowed, "right").item())
            found, then = ours.search(held.queries, own), theirs.search(held.queries, nprobe)
            return held.recall(found) - held.recall(then)

        return np.array([min(gain(held, nprobe) for nprobe in probes) for held in self.kinds])

    def _index(self, model: IndexModel) -> SmallIndex:
        """The winner of one trial is the plain model of the next."""
        built = (index for index in self._last if index.model is model)
        return next(built, None) or SmallIndex(model, self.kinds[0].base)

    def _scans(self, index: SmallIndex, held: QuerySample, most: int) -> np.ndarray:
        """The rows that a query scans on average, with each nprobe up to `most`."""
        core, points = index.layers.core, held.queries.astype(np.float32)
        with one_thread():
            for transform in index.layers.transforms:
                points = transform.apply(points)
            probed = core.quantizer.assign(points, most)
        return np.bincount(index.lists, self.shares, core.nlist)[probed].mean(axis=0).cumsum()


@dataclass(frozen=True)
class _FarRows(Lowest):
    """Their keys are minus their squared distances."""

    numbers: np.ndarray
    rows: np.ndarray


def _farthest(centre: np.ndarray, count: int, chunk: Chunk) -> _FarRows:
    parts = each(lambda block: squared_norms(widened(block.rows) - centre), chunk.blocks())
    numbers = chunk.start + np.arange(chunk.n)
    far = _FarRows(count, -np.concatenate(parts), numbers, chunk.rows).trimmed()
    return replace(far, rows=widened(far.rows))
