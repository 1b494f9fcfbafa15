"""Parquet in an object store: small column chunks are fetched together, and a footer once."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import pyarrow as pa
import pyarrow.parquet as pq

from re_dist.io.storage import Entry
from re_dist.io.storage.downloads import REQUEST_BYTES, Span

_HELD_BYTES = 32 << 20  # of all the columns that are read; more take fewer requests, and memory


def remote_batches(
    file: Entry, token: str, first: int, names: Sequence[str], rows: int
) -> Iterator[pa.RecordBatch]:
    """From row group `first` on. `token` tells one opening of the file from another."""
    footer, held = _footer(file, token), min(_HELD_BYTES, REQUEST_BYTES * len(names))
    paths = [footer.schema.column(j).path for j in range(footer.num_columns)]
    wanted, within = set(names), tuple(f"{name}." for name in names)
    columns = [j for j, path in enumerate(paths) if path in wanted or path.startswith(within)]
    with file.remote_file() as source:
        reader = pq.ParquetFile(
            pa.PythonFile(source, "r"),
            metadata=footer,
            buffer_size=max(held // len(names), 1 << 16),
            pre_buffer=False,
            page_checksum_verification=True,
        )
        for groups, spans in _runs(footer, first, columns, held):
            source.expect(spans if _size(spans) <= held else [])  # a large group streams
            for batch in reader.iter_batches(rows, groups, names, use_threads=False):
                yield batch.select(names)


@lru_cache(maxsize=4)
def _footer(file: Entry, token: str) -> pq.FileMetaData:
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
