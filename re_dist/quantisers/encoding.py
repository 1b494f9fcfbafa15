"""Encoding rows with a trained model, into Parquet parts."""

import json
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from re_dist.core.arrays import to_arrays
from re_dist.engine.job import Job
from re_dist.engine.parts import each_block, encode_parts, part_ranges
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.io.storage import Location
from re_dist.quantisers.protocol import Model
from re_dist.quantisers.score import Measure

FORMAT_VERSION = 1
_NOTE = b"re-dist"


class Note(NamedTuple):
    """A part's summed error and weight, which its metadata holds."""

    error: float
    weight: float


def encode_rows(job: Job, folder: OutputFolder, rows: Rows, model: Model) -> dict[str, Any]:
    """Write `part-N.parquet` files, in row order."""
    ranges = part_ranges(rows.n)
    files = [folder.checkpoints / "parts" / f"part-{i:06d}.parquet" for i in range(len(ranges))]
    # A worker holds the model and a part's ids and codes, each with copies on its way.
    model_bytes = sum(array.nbytes for array in to_arrays(model).values())
    reserve = 4 * (model_bytes + ranges[0].stop * (8 + max(4, model.books[0])))
    notes = list(encode_parts(job, rows, ranges, EncodePart(model), PartFiles(files), reserve))
    for file in files:
        folder.adopt(file, file.name)
    error, weight = map(math.fsum, zip(*notes, strict=True))
    return {"rows_used": rows.n, "error": error / weight if weight else 0.0}


@dataclass(frozen=True)
class EncodePart:
    """A range of rows as the bytes of a Parquet file."""

    model: Model

    def __call__(self, rows: Rows, start: int, stop: int) -> tuple[bytes, Note]:
        first, *rest = each_block(Measure(self.model, keep_codes=True), rows, start, stop)
        score = sum(rest, first)
        codes = np.concatenate(score.codes)
        columns = {"id": rows.ids(start, stop)}
        if codes.ndim == 1:
            columns["label"] = pa.array(codes)
        else:
            columns["code"] = pa.FixedSizeListArray.from_arrays(codes.reshape(-1), codes.shape[1])
        note = Note(float(score.error), float(score.weight))
        metadata = {_NOTE: json.dumps({"format_version": FORMAT_VERSION, **note._asdict()})}
        sink = pa.BufferOutputStream()
        pq.write_table(pa.table(columns, metadata=metadata), sink, write_page_checksum=True)
        return sink.getvalue().to_pybytes(), note


@dataclass(frozen=True)
class PartFiles:
    files: list[Location]

    def find(self, number: int) -> Note | None:
        if self.files[number].entry() is None:
            return None
        data = pa.BufferReader(self.files[number].read_bytes())
        try:
            table = pq.ParquetFile(data, page_checksum_verification=True).read()
            note = json.loads(table.schema.metadata[_NOTE])
            return Note(note["error"], note["weight"])
        except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
            return None

    def keep(self, number: int, part: tuple[bytes, Note]) -> Note:
        self.files[number].write_bytes(part[0])
        return part[1]
