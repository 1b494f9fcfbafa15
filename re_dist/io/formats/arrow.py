"""Arrow IPC, as a file (Feather 2) or as a stream (Hugging Face's cache)."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from re_dist.io.formats.batches import BatchedPart
from re_dist.io.formats.part import Selection
from re_dist.io.storage import Entry


class ArrowPart(BatchedPart):
    """A local file is mapped afresh for each read, so that its pages do not stay resident."""

    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        self._is_file = file.location.read_bytes(0, 6) == b"ARROW1"
        with self._source() as source:
            reader = self._reader(source)
            groups = [len(batch) for batch in self._stored(reader, 0)]
            self._survey(reader.schema, groups, selection)

    def _source(self) -> pa.NativeFile:
        stream = self._stream()
        return pa.memory_map(self.file.location.path) if self.file.location.is_local else stream

    def _reader(self, source: pa.NativeFile) -> Any:
        options = pa.ipc.IpcReadOptions(use_threads=False)
        return (pa.ipc.open_file if self._is_file else pa.ipc.open_stream)(source, options=options)

    def _stored(self, reader: Any, first: int) -> Iterator[pa.RecordBatch]:
        if self._is_file:
            return map(reader.get_batch, range(first, reader.num_record_batches))
        return itertools.islice(reader, first, None)

    def _batches(self, group: int, names: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        with self._source() as source:
            for batch in self._stored(self._reader(source), group):
                batch = batch.select(names)
                batch.validate(full=True)  # nothing else keeps damaged offsets within the file
                for at in range(0, len(batch), rows):
                    yield batch.slice(at, rows)
