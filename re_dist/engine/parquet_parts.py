"""A job's result as `part-N.parquet` files in row order, each of which is its own checkpoint."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from re_dist.engine.job import Job
from re_dist.engine.parts import encode_parts
from re_dist.engine.seals import sealed, write_sealed
from re_dist.io.manifest import StoredFile
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.io.storage import Checksum, Location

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
    notes = []
    for kept in encode_parts(job, rows, ranges, _AsParquet(tabulate), files, reserve, **words):
        folder.adopt(StoredFile(files.folder, kept.file.name, kept.file.name, kept.checksum))
        notes.append(kept.note)
    return notes


class _Kept(NamedTuple):
    file: Location
    checksum: Checksum
    note: Note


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

    def find(self, number: int) -> _Kept | None:
        file = self.file(number)
        if (checksum := sealed(file)) is None:
            return None
        note = json.loads(pq.read_schema(pa.BufferReader(file.read_bytes())).metadata[_KEY])
        return _Kept(file, checksum, note) if note.pop("format_version") == FORMAT_VERSION else None

    def keep(self, number: int, part: tuple[bytes, Note]) -> _Kept:
        return _Kept(self.file(number), write_sealed(self.file(number), [part[0]]), part[1])
