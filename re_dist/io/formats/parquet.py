"""Parquet, decoded a few pages at a time."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import pyarrow as pa
import pyarrow.parquet as pq

from re_dist.io.formats.batches import BatchedPart
from re_dist.io.formats.part import Selection
from re_dist.io.storage import Entry
from re_dist.io.storage.downloads import REQUEST_BYTES, Span

_BUFFER_BYTES = 4 << 20  # more take fewer reads, and more memory
_HELD_BYTES = 32 << 20  # of all the columns in a store; more take fewer requests, and more memory


class ParquetPart(BatchedPart):
    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        with self._stream() as stream:
            reader = pq.ParquetFile(stream)
            groups = [reader.metadata.row_group(i).num_rows for i in range(reader.num_row_groups)]
            if sum(groups) != reader.metadata.num_rows:
                raise ValueError("its row counts disagree")
            self._prepare(reader.schema_arrow, groups, selection)

    def _batches(self, group: int, names: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        if not self.file.location.is_local:
            yield from self._remote_batches(group, names, rows)
            return
        with self._stream() as stream:
            reader = _reader(stream, _BUFFER_BYTES // len(names))
            groups = range(group, reader.num_row_groups)
            for batch in reader.iter_batches(rows, groups, names, use_threads=False):
                yield batch.select(names)

    def _remote_batches(
        self, first: int, names: Sequence[str], rows: int
    ) -> Iterator[pa.RecordBatch]:
        """In an object store, small column chunks are fetched together, and the footer once."""
        footer, held = _footer(self.file, self._token), min(_HELD_BYTES, REQUEST_BYTES * len(names))
        paths = [footer.schema.column(j).path for j in range(footer.num_columns)]
        wanted, within = set(names), tuple(f"{name}." for name in names)
        columns = [j for j, path in enumerate(paths) if path in wanted or path.startswith(within)]
        with self.file.remote_file() as source:
            reader = _reader(pa.PythonFile(source, "r"), held // len(names), footer)
            for groups, spans in _runs(footer, first, columns, held):
                source.expect(spans if _size(spans) <= held else [])  # a large group streams
                for batch in reader.iter_batches(rows, groups, names, use_threads=False):
                    yield batch.select(names)


def _reader(
    source: pa.NativeFile, buffer: int, footer: pq.FileMetaData | None = None
) -> pq.ParquetFile:
    """Without a `buffer` for each column, or with pre-buffering, a whole chunk is read at once."""
    return pq.ParquetFile(
        source,
        metadata=footer,
        buffer_size=max(buffer, 1 << 16),
        pre_buffer=False,
        page_checksum_verification=True,
    )


@lru_cache(maxsize=4)
def _footer(file: Entry, token: str) -> pq.FileMetaData:
    """`token` tells one opening of the file from another."""
    with file.open() as stream:
        return pq.read_metadata(stream)


def _runs(
    footer: pq.FileMetaData, first: int, columns: Sequence[int], most_bytes: int
) -> Iterator[tuple[list[int], list[Span]]]:
    """Row groups with their columns' bytes. Runs grow from one group, as a sample needs no more."""
    groups, spans, most_groups = list[int](), list[Span](), 1
    for number in range(first, footer.num_row_groups):
        group = footer.row_group(number)
        more = [_span(group.column(j)) for j in columns]
        if groups and (len(groups) == most_groups or _size(spans + more) > most_bytes):
            yield groups, spans
            groups, spans, most_groups = [], [], 4 * len(groups)
        groups, spans = [*groups, number], spans + more
    yield groups, spans


def _span(chunk: pq.ColumnChunkMetaData) -> Span:
    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    return start, start + chunk.total_compressed_size


def _size(spans: Sequence[Span]) -> int:
    return sum(stop - start for start, stop in spans)
