"""Encoding an index's rows, into parts that the job's checkpoints keep."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from re_dist.common.arrays import from_arrays, to_arrays
from re_dist.common.threads import spans
from re_dist.core.sharded import BLOCK
from re_dist.engine.checkpoints import Checkpoints
from re_dist.engine.job import Job
from re_dist.engine.parts import each_block, encode_parts, part_ranges
from re_dist.index.folder.ids import Numbering
from re_dist.index.folder.runs import PartRun, Shape, StoredRun, ids_of
from re_dist.index.model.factory import Factory
from re_dist.index.model.trained import Encoded, IndexModel
from re_dist.io.rows import Rows
from re_dist.io.storage import Location

PART_BYTES = 32 << 20
"""A worker holds a part at a time. Smaller ones make more files to merge."""


@dataclass(frozen=True)
class EncodePart:
    model: IndexModel
    numbering: Numbering

    def __call__(self, rows: Rows, start: int, stop: int) -> Encoded:
        blocks = each_block(lambda some: to_arrays(self.model.encode(some.rows)), rows, start, stop)
        part = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        return Encoded(**part, ids=self.numbering.ids(rows, start, stop))


@dataclass(frozen=True)
class PartRuns:
    """Parts with these numbers of rows, each kept as a run."""

    folder: Location
    shape: Shape
    counts: Sequence[int]

    def run(self, number: int) -> StoredRun:
        return StoredRun(self.folder / f"part-{number:06d}", self.shape, self.counts[number])

    def find(self, number: int) -> StoredRun | None:
        if not (run := self.run(number)).is_whole():
            return None
        return _with_span(run, ids_of((run.kept if run.shape.kept else run.entries)(0, run.rows)))

    def keep(self, number: int, part: Encoded) -> StoredRun:
        self.run(number).write([PartRun(part, self.shape.lists)])
        return _with_span(self.run(number), part.ids)


def _with_span(run: StoredRun, ids: Any) -> StoredRun:
    return replace(run, span=(int(ids.min()), int(ids.max())))


def encode_rows(
    job: Job, rows: Rows, model: IndexModel, numbering: Numbering, shares: Sequence[int]
) -> list[list[StoredRun]]:
    """The runs of each shard. The shards take the rows in turn, each its share."""
    assert job.checkpoints is not None
    size, reserve = _part_size(rows.n, model.factory, model.d)
    cuts = [
        [slice(start + cut.start, start + cut.stop) for cut in spans(stop - start, size)]
        for start, stop in itertools.pairwise(itertools.accumulate(shares, initial=0))
    ]
    ranges = list(itertools.chain(*cuts))
    counts = [span.stop - span.start for span in ranges]
    parts = PartRuns(job.checkpoints.location / "runs", Shape.of(model.factory, model.d), counts)
    _convert_earlier_parts(job.checkpoints, parts)
    encoded = encode_parts(job, rows, ranges, EncodePart(model, numbering), parts, reserve)
    kept = {run.file.name: run for run in encoded}
    runs = (kept[parts.run(number).file.name] for number in itertools.count())
    return [list(itertools.islice(runs, len(own))) for own in cuts]


def require_room(job: Job, rows: Rows, factory: Factory, shards: int) -> None:
    """Refuse at once a job whose encoding or writing would not fit."""
    if not rows.n:
        return
    model, shape = factory.working_memory(rows.d), Shape.of(factory, rows.d)
    job.require("encoding", rows, _part_size(rows.n, factory, rows.d)[1], driver=model)
    job.require("writing the index", rows, model + shape.memory(-(-rows.n // shards)))


def _part_size(n: int, factory: Factory, d: int) -> tuple[int, int]:
    """The rows in a part; and the bytes for it and the model, with their copies and tables."""
    row_bytes = factory.code_size(d) + 12
    size = part_ranges(max(n, 1), PART_BYTES // row_bytes // BLOCK)[0].stop
    tables = 2 * factory.codec.model_bytes(factory.width(d))
    return size, factory.working_memory(d) + tables + 4 * row_bytes * size


def _convert_earlier_parts(checkpoints: Checkpoints, parts: PartRuns) -> None:
    """Release 0.1 kept each part as a stage of its own."""
    for stage in checkpoints.location.list():
        if stage.name.startswith("part-"):
            if saved := checkpoints.load(stage.name):
                number = int(stage.name.removeprefix("part-"))
                parts.keep(number, from_arrays(Encoded, saved.parameters))
            stage.delete_tree()
