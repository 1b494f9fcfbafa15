"""What a job needs to know of the index that it starts from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from re_dist.engine.job import Job
from re_dist.engine.tasks import run_tasks
from re_dist.index.folder.mapped import held_ids
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.spans import ANY_ID, SHARDS, joined_spans
from re_dist.index.folder.stored import ENCODER, rows_by_file
from re_dist.index.model.assembly import model_of
from re_dist.index.model.factory import Factory
from re_dist.index.model.layers import Layers
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.model.trained import IndexModel
from re_dist.index.write.ids.files import IdFiles, save_ids
from re_dist.io.storage import Location


@dataclass(frozen=True)
class Contents:
    """Each shard's `rows` as its file has them, and the `spans` of their ids.

    `sizes` counts the rows of each list in all shards. The rest is as the first shard has it.
    """

    rows: dict[str, int]
    index: PinnedIndex | None = None
    spans: np.ndarray = field(default_factory=lambda: joined_spans(()))
    sizes: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int64))
    model: IndexModel | None = None
    settings: SearchSettings = field(default_factory=SearchSettings)
    finds_positions: bool = True

    @classmethod
    def empty(cls, names: Sequence[str]) -> Self:
        return cls(dict.fromkeys(names, 0))

    @property
    def thinned(self) -> bool:
        """Whether FAISS itself has removed rows since the report was written."""
        return self.index is not None and self.rows != rows_by_file(self.index.report)

    @property
    def renumbered(self) -> bool:
        """Whether FAISS has ever removed rows, and moved later rows up."""
        earlier = self.index is not None and self.index.report.get("renumbered")
        return bool(earlier or (self.finds_positions and self.thinned))


def read_contents(job: Job, index: PinnedIndex) -> Contents:
    """It opens one shard, or all of them if their folder does not describe them."""
    rows, reserve = rows_by_file(index.report), model_memory(index)
    with job.timing("reading"):
        (first,) = run_tasks(job, [partial(_read_first, index, next(iter(rows)))], reserve, None)
        first = replace(first, index=index)
        if len(rows) == 1:
            return first
        if SHARDS in index.files and index.files[SHARDS].checksum:
            known = index.arrays(SHARDS)
            return replace(first, rows=rows, spans=known["spans"], sizes=known["sizes"])
        tasks = [partial(_read_shard, index.opener(name)) for name in rows]
        sizes, spans = np.zeros_like(first.sizes), []
        for number, (own, span) in enumerate(run_tasks(job, tasks, reserve, None)):
            sizes += own
            spans.append((number, *span, int(own.sum())))
    rows = {name: span[3] for name, span in zip(rows, spans, strict=True)}
    held = joined_spans(span[:3] for span in spans if span[3])
    return replace(first, rows=rows, spans=held, sizes=sizes)


def save_held_ids(job: Job, index: PinnedIndex, names: Sequence[str]) -> dict[str, IdFiles]:
    """Have the workers save the ids that these shards hold."""
    assert job.checkpoints is not None
    folder = job.checkpoints.location / "ids"
    tasks = [partial(_save_ids, index.opener(name), folder / name) for name in names]
    with job.timing("reading"):
        saved = run_tasks(job, tasks, model_memory(index), job.checkpoints.marker)
        return dict(zip(names, saved, strict=True))


def model_memory(index: PinnedIndex) -> int:
    """The bytes that FAISS needs for a shard beside its mapped rows."""
    report = index.report
    return Factory.parse(report["factory"]).memory(0, report["dimension"], report["metric"])


def _read_first(index: PinnedIndex, name: str) -> Contents:
    layers, report = index.shard(name), index.report
    model = model_of(layers, Factory.parse(report["factory"]), report["metric"])
    return Contents(
        rows={name: layers.index.ntotal},
        spans=joined_spans([(0, *ANY_ID)]),
        sizes=layers.sizes(),
        model=model.having(index.arrays(ENCODER)),
        settings=layers.settings,
        finds_positions=layers.finds_positions,
    )


def _read_shard(opened: Callable[[], Layers]) -> tuple[np.ndarray, tuple[int, int]]:
    """The sizes of its lists, and its lowest and highest id."""
    layers, (high, low) = opened(), ANY_ID
    for ids in held_ids(layers):
        low, high = min(low, int(ids.min())), max(high, int(ids.max()))
    return layers.sizes(), (low, high)


def _save_ids(opened: Callable[[], Layers], folder: Location) -> IdFiles:
    layers = opened()
    return save_ids(folder, held_ids(layers))
