"""Parquet, decoded a few pages at a time."""

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from re_dist.io.formats.batches import BatchedPart
from re_dist.io.formats.part import Selection
from re_dist.io.formats.remote_parquet import remote_batches
from re_dist.io.storage import Entry

_BUFFER_BYTES = 4 << 20  # more take fewer reads, and more memory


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
            yield from remote_batches(self.file, self._token, group, names, rows)
            return
        with self._stream() as stream:
            # Without a buffer size, or with pre-buffering, a whole column chunk is read at once.
            reader = pq.ParquetFile(
                stream,
                buffer_size=max(_BUFFER_BYTES // len(names), 1 << 16),
                pre_buffer=False,
                page_checksum_verification=True,
            )
            groups = range(group, reader.num_row_groups)
            for batch in reader.iter_batches(rows, groups, names, use_threads=False):
                yield batch.select(names)
