"""Encoding rows with a trained model, into Parquet parts."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.common.arrays import Arrays, to_arrays
from re_dist.core.sharded import Chunk
from re_dist.engine.job import Job
from re_dist.engine.parquet_parts import Note, write_parts
from re_dist.engine.parts import each_block, part_ranges, pieces
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.quantisers.protocol import Model
from re_dist.quantisers.score import Measure, Score


def encode_rows(
    job: Job, folder: OutputFolder, rows: Rows, model: Model, *, distances: bool = False
) -> dict[str, Any]:
    """Write `part-N.parquet` files, in row order."""
    ranges = part_ranges(rows.n)
    # A worker holds the model and a part's columns, each with copies on its way.
    model_bytes = sum(array.nbytes for array in to_arrays(model).values())
    reserve = 4 * (model_bytes + ranges[0].stop * (8 + max(4, model.code_shape[0]) + 8 * distances))
    notes = write_parts(job, folder, rows, ranges, EncodePart(model, distances), reserve)
    error, weight = (math.fsum(note[key] for note in notes) for key in ("error", "weight"))
    return {"rows_used": rows.n, "error": error / weight if weight else 0.0}


def check_ahead(job: Job, rows: Rows, *, values: bool) -> None:
    """Read the ids, and perhaps the values, so that a bad one stops a job before it trains."""

    def check() -> Arrays:
        for _ in job.map(partial(_read, values), rows, pieces(rows)):
            pass
        return {}

    with job.timing("reading"):
        job.once("labelled-rows", check)


@dataclass(frozen=True)
class EncodePart:
    """The columns of a range of rows. A distance is Euclidean, from a row to its decoded code."""

    model: Model
    distances: bool = False

    def __call__(self, rows: Rows, start: int, stop: int) -> tuple[dict[str, pa.Array], Note]:
        scores, lengths = zip(*each_block(self._block, rows, start, stop), strict=True)
        score = sum(scores[1:], scores[0])
        codes = np.concatenate(score.codes)
        columns = {"id": rows.ids(start, stop)}
        if codes.ndim == 1:
            columns["label"] = pa.array(codes)
        else:
            columns["code"] = pa.FixedSizeListArray.from_arrays(codes.reshape(-1), codes.shape[1])
        if self.distances:
            columns["distance"] = pa.array(np.concatenate(lengths))
        return columns, {"error": float(score.error), "weight": float(score.weight)}

    def _block(self, block: Chunk) -> tuple[Score, np.ndarray | None]:
        score = Measure(self.model, keep_codes=True)(block)
        if not self.distances:
            return score, None
        gaps = block.rows - self.model.decode(score.codes[0])
        return score, np.sqrt(np.einsum("ij,ij->i", gaps, gaps, dtype="f8")).astype(gaps.dtype)


def _read(values: bool, rows: Rows, start: int, stop: int) -> None:
    rows.ids(start, stop)
    if values:
        rows.read(start, stop)
