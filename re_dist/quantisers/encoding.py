"""Encoding rows with a trained model, into Parquet parts that are their own checkpoints."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from re_dist.core.sharded import BLOCK
from re_dist.core.threads import spans
from re_dist.engine.job import Job
from re_dist.engine.shard import READ_BYTES, read_chunk, whole_blocks
from re_dist.errors import InputError
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.io.storage import Location
from re_dist.quantisers.kmeans import quantiser as kmeans
from re_dist.quantisers.kmeans.model import Clusters
from re_dist.quantisers.opq import quantiser as opq
from re_dist.quantisers.score import Measure, Quantiser
from re_dist.quantisers.stored import Model, arrays_of

FORMAT_VERSION = 1
PART_BLOCKS = (16, 256)
_NOTE = b"re-dist"


def as_trained(rows: Rows, model: Quantiser, metric: str) -> Rows:
    """Rows as the model saw them in training."""
    if rows.d != model.d:
        raise InputError(f"the input has {rows.d} dimensions, and the model has {model.d}")
    return (kmeans if isinstance(model, Clusters) else opq).on_metric(rows, metric)


def encode_rows(job: Job, folder: OutputFolder, rows: Rows, model: Model) -> dict[str, Any]:
    """Write `part-N.parquet` files, in row order. Where they are cut depends on the rows alone."""
    ranges = spans(rows.n, BLOCK * int(np.clip(rows.n // BLOCK // 64, *PART_BLOCKS)))
    files = [folder.checkpoints / "parts" / f"part-{i:06d}.parquet" for i in range(len(ranges))]
    notes = [_note_of(file) for file in files]
    missing = [i for i, note in enumerate(notes) if note is None]
    with job.timing("encoding"):
        # A worker holds the model and a part's ids and codes, each with copies on its way.
        code_bytes = 4 if isinstance(model, Clusters) else len(model.codebooks)
        model_bytes = sum(array.nbytes for array in arrays_of(model).values())
        reserve = 4 * (model_bytes + ranges[0].stop * (8 + code_bytes))
        parts = job.map(EncodePart(model), rows, [ranges[i] for i in missing], reserve)
        for i, (data, note) in zip(missing, parts, strict=True):
            files[i].write_bytes(data)
            notes[i] = note
            job.say(f"part {i + 1}/{len(files)}")
    for file in files:
        folder.adopt(file, file.name)
    error, weight = (math.fsum(note[key] for note in notes if note) for key in ("error", "weight"))
    return {"rows_used": rows.n, "error": error / weight if weight else 0.0}


@dataclass(frozen=True)
class EncodePart:
    """A range of rows as the bytes of a Parquet file, and the note that its metadata holds."""

    model: Quantiser

    def __call__(self, rows: Rows, start: int, stop: int) -> tuple[bytes, dict[str, float]]:
        measure = Measure(self.model, keep_codes=True)
        first, *rest = (
            measure(read_chunk(rows, start + span.start, start + span.stop, {}))
            for span in spans(stop - start, whole_blocks(READ_BYTES, rows))
        )
        score = sum(rest, first)
        codes = np.concatenate(score.codes)
        columns = {"id": rows.ids(start, stop)}
        if codes.ndim == 1:
            columns["label"] = pa.array(codes)
        else:
            columns["code"] = pa.FixedSizeListArray.from_arrays(codes.reshape(-1), codes.shape[1])
        note = {"error": float(score.error), "weight": float(score.weight)}
        metadata = {_NOTE: json.dumps({"format_version": FORMAT_VERSION, **note})}
        sink = pa.BufferOutputStream()
        pq.write_table(pa.table(columns, metadata=metadata), sink, write_page_checksum=True)
        return sink.getvalue().to_pybytes(), note


def _note_of(file: Location) -> dict[str, float] | None:
    """The note of a part that an earlier run finished, or None if it is absent or damaged."""
    if file.entry() is None:
        return None
    data = pa.BufferReader(file.read_bytes())
    try:
        table = pq.ParquetFile(data, page_checksum_verification=True).read()
        return json.loads(table.schema.metadata[_NOTE])
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
        return None
