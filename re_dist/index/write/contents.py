"""What a job needs to know of an existing index, found by the workers a shard each."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from re_dist.engine.job import Job
from re_dist.engine.tasks import run_tasks
from re_dist.index.folder.mapped import held_ids
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.stored import rows_by_file
from re_dist.index.model.assembly import model_of
from re_dist.index.model.factory import Factory
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.model.trained import IndexModel
from re_dist.index.write.ids.files import IdFiles, save_ids
from re_dist.io.storage import Location


@dataclass(frozen=True)
class Contents:
    """Each shard's `rows` as its file has them, and its ids if they are `held` in files.

    `sizes` counts the rows of each list in all shards. The rest is as the first shard has it.
    """

    rows: dict[str, int]
    held: dict[str, IdFiles]
    sizes: np.ndarray
    model: IndexModel | None
    settings: SearchSettings
    finds_positions: bool

    def renumbered(self, report: dict[str, Any]) -> bool:
        """Whether FAISS has ever removed rows from the report's index, and moved later rows up."""
        since = self.finds_positions and self.rows != rows_by_file(report)
        return since or bool(report.get("renumbered"))


def read_contents(job: Job, index: PinnedIndex, *, with_ids: bool) -> Contents:
    assert job.checkpoints is not None
    folder = job.checkpoints.location / "ids" if with_ids else None
    marker = job.checkpoints.marker if with_ids else None
    names = list(rows_by_file(index.report))
    tasks = [partial(_read_shard, index, name, folder, first=name == names[0]) for name in names]
    with job.timing("reading"):
        found = run_tasks(job, tasks, model_memory(index), marker)
        whole = next(found)
        for shard in found:
            rows, held = whole.rows | shard.rows, whole.held | shard.held
            whole = replace(whole, rows=rows, held=held, sizes=whole.sizes + shard.sizes)
    return whole


def model_memory(index: PinnedIndex) -> int:
    """The bytes that FAISS needs for a shard beside its mapped rows."""
    report = index.report
    return Factory.parse(report["factory"]).memory(0, report["dimension"], report["metric"])


def _read_shard(index: PinnedIndex, name: str, folder: Location | None, *, first: bool) -> Contents:
    layers, report, model = index.shard(name), index.report, None
    if first:
        model = model_of(layers, Factory.parse(report["factory"]), report["metric"])
        model = model.having(index.encoder())
    held = {name: save_ids(folder / name, held_ids(layers))} if folder else {}
    rows = {name: layers.index.ntotal}
    return Contents(rows, held, layers.sizes(), model, layers.settings, layers.finds_positions)
