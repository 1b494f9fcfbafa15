"""Encoding an index's rows, into parts that the job's checkpoints keep."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from re_dist.core.arrays import from_arrays, to_arrays
from re_dist.core.sharded import BLOCK
from re_dist.engine.checkpoints import Checkpoints, Snapshot
from re_dist.engine.job import Job
from re_dist.engine.parts import each_block, encode_parts, part_ranges
from re_dist.errors import JobError
from re_dist.index.ids import Numbering
from re_dist.index.model import Encoded, IndexModel
from re_dist.io.rows import Rows

PART_BYTES = 32 << 20
"""The driver holds a part at a time. Smaller ones mean more, shorter writes into each list."""


@dataclass(frozen=True)
class EncodePart:
    model: IndexModel
    numbering: Numbering

    def __call__(self, rows: Rows, start: int, stop: int) -> Encoded:
        blocks = each_block(lambda some: to_arrays(self.model.encode(some.rows)), rows, start, stop)
        part = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        return Encoded(**part, ids=self.numbering.ids(rows, start, stop))


@dataclass(frozen=True)
class Parts:
    """`count` parts, in row order. `sizes` counts the rows in each list, once all are there."""

    checkpoints: Checkpoints
    count: int
    sizes: np.ndarray

    def __iter__(self) -> Iterator[Encoded]:
        for number in range(self.count):
            if (part := self._load(number)) is None:
                raise JobError(f"part {number + 1} of the codes has gone; run again with --resume")
            yield part

    def find(self, number: int) -> np.ndarray | None:
        return None if (part := self._load(number)) is None else part.lists

    def keep(self, number: int, part: Encoded) -> np.ndarray:
        self.checkpoints.save(f"part-{number:06d}", Snapshot(part))
        return part.lists

    def _load(self, number: int) -> Encoded | None:
        saved = self.checkpoints.load(f"part-{number:06d}")
        return None if saved is None else from_arrays(Encoded, saved.parameters)


def encode_rows(job: Job, rows: Rows, model: IndexModel, numbering: Numbering) -> Parts:
    assert job.checkpoints is not None
    factory = model.factory
    row_bytes = factory.code_size(model.d) + 12
    ranges = part_ranges(rows.n, PART_BYTES // row_bytes // BLOCK)
    # A worker holds the model and a part, each with its copies on the way in or out.
    reserve = 4 * sum(array.nbytes for array in model.arrays().values())
    reserve += 2 * factory.codec.model_bytes(factory.width(model.d))  # and its encoder's tables
    reserve += 3 * row_bytes * ranges[0].stop
    parts = Parts(job.checkpoints, len(ranges), np.zeros(max(1, factory.lists), np.int64))
    for lists in encode_parts(job, rows, ranges, EncodePart(model, numbering), parts, reserve):
        parts.sizes[:] += np.bincount(lists, minlength=len(parts.sizes))
    return parts
