"""Encoding rows on the workers, in parts that are their own checkpoints."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from re_dist.core.sharded import BLOCK, Parameters
from re_dist.core.threads import each, spans
from re_dist.engine.checkpoints import Checkpoints, Snapshot
from re_dist.engine.job import Job
from re_dist.errors import JobError
from re_dist.index.ids import Numbering
from re_dist.index.model import IndexModel
from re_dist.index.sources import pieces
from re_dist.io.rows import Rows
from re_dist.quantisers.encoding import PART_BLOCKS

PART_BYTES = 32 << 20


@dataclass(frozen=True)
class EncodePart:
    """What `IndexModel.encode` gives for a range of rows, and their `ids`."""

    model: IndexModel
    numbering: Numbering

    def __call__(self, rows: Rows, start: int, stop: int) -> Parameters:
        blocks: list[Parameters] = []
        for piece in pieces(rows, start, stop):
            values = rows.read(piece.start, piece.stop)
            blocks += each(self.model.encode, [values[span] for span in spans(len(values), BLOCK)])
        part = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        return part | {"ids": self.numbering.ids(rows, start, stop)}


@dataclass(frozen=True)
class Parts:
    """The finished parts, in row order. `sizes` counts their rows in each list."""

    checkpoints: Checkpoints
    count: int
    sizes: np.ndarray

    def __iter__(self) -> Iterator[Parameters]:
        for i in range(self.count):
            if (saved := self.checkpoints.load(_stage(i))) is None:
                raise JobError(f"part {i + 1} of the codes has gone; run again with --resume")
            yield saved.parameters


def encode_parts(job: Job, rows: Rows, model: IndexModel, numbering: Numbering) -> Parts:
    """Where the parts are cut depends on the rows and the factory alone."""
    assert job.checkpoints is not None
    factory = model.factory
    row_bytes = factory.code_size(model.d) + 12 + 4 * model.d * factory.refines
    blocks = min(np.clip(rows.n // BLOCK // 64, *PART_BLOCKS), PART_BYTES // row_bytes // BLOCK)
    ranges = spans(rows.n, BLOCK * max(1, int(blocks)))
    sizes, missing = np.zeros(max(1, factory.lists), np.int64), []
    with job.timing("encoding"):
        for i in range(len(ranges)):
            if (saved := job.checkpoints.load(_stage(i))) is None:
                missing.append(i)
            else:
                sizes += np.bincount(saved.parameters["lists"], minlength=len(sizes))
        # A worker holds the model and a part, each with its copies on the way in or out.
        reserve = 4 * sum(part.nbytes for part in model.parts.values())
        reserve += 3 * row_bytes * ranges[0].stop
        encoded = job.map(EncodePart(model, numbering), rows, [ranges[i] for i in missing], reserve)
        for i, part in zip(missing, encoded, strict=True):
            job.checkpoints.save(_stage(i), Snapshot(part))
            sizes += np.bincount(part["lists"], minlength=len(sizes))
            job.say(f"encoded part {i + 1}/{len(ranges)}")
    return Parts(job.checkpoints, len(ranges), sizes)


def _stage(part: int) -> str:
    return f"part-{part:06d}"
