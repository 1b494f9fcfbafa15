"""A job's result as `part-N.parquet` files in row order, each of which is its own checkpoint."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from re_dist.engine.job import Job
from re_dist.engine.parts import encode_parts
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.io.storage import Location

FORMAT_VERSION = 1
_KEY = b"re-dist"

Note = dict[str, Any]
"""What the driver needs to know of a part, as JSON, which the file's metadata holds."""
Tabulate = Callable[[Rows, int, int], tuple[dict[str, pa.Array], Note]]


def write_parts(
    job: Job,
    folder: OutputFolder,
    rows: Rows,
    ranges: Sequence[slice],
    tabulate: Tabulate,
    reserve: int,
    **words: str,
) -> list[Note]:
    """Stage the columns that `tabulate` gives for each range. `words` are `encode_parts`'s."""
    files = _Files(folder.checkpoints / "parts")
    notes = list(encode_parts(job, rows, ranges, _AsParquet(tabulate), files, reserve, **words))
    for file in map(files.file, range(len(ranges))):
        folder.adopt(file, file.name)
    return notes


@dataclass(frozen=True)
class _AsParquet:
    tabulate: Tabulate

    def __call__(self, rows: Rows, start: int, stop: int) -> tuple[bytes, Note]:
        columns, note = self.tabulate(rows, start, stop)
        metadata = {_KEY: json.dumps({"format_version": FORMAT_VERSION, **note})}
        sink = pa.BufferOutputStream()
        pq.write_table(pa.table(columns, metadata=metadata), sink, write_page_checksum=True)
        return sink.getvalue().to_pybytes(), note


@dataclass(frozen=True)
class _Files:
    folder: Location

    def file(self, number: int) -> Location:
        return self.folder / f"part-{number:06d}.parquet"

    def find(self, number: int) -> Note | None:
        if self.file(number).entry() is None:
            return None
        data = pa.BufferReader(self.file(number).read_bytes())
        try:
            table = pq.ParquetFile(data, page_checksum_verification=True).read()
            note = json.loads(table.schema.metadata[_KEY])
            return note if note.pop("format_version") == FORMAT_VERSION else None
        except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
            return None

    def keep(self, number: int, part: tuple[bytes, Note]) -> Note:
        self.file(number).write_bytes(part[0])
        return part[1]
