"""Arrow IPC, as a file (Feather 2) or as a stream (Hugging Face's cache)."""

import itertools
import mmap
from collections.abc import Callable, Iterator, Sequence

import pyarrow as pa

from re_dist.io.formats.batches import BatchedPart
from re_dist.io.formats.part import Selection
from re_dist.io.storage import Entry


class ArrowPart(BatchedPart):
    """A local file is mapped, since one batch may be all of it, and its pages are given back."""

    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        self._is_file = file.location.read_bytes(0, 6) == b"ARROW1"
        schema, batches, release = self._open(0)
        groups = []
        for batch in batches:
            groups.append(len(batch))
            release()
        self._prepare(schema, groups, selection)

    def _open(self, first: int) -> tuple[pa.Schema, Iterator[pa.RecordBatch], Callable[[], None]]:
        """The schema, the batches from number `first` on, and a way to drop the pages read."""
        pages = None
        if not self.file.location.is_local:
            source = self._stream()
        else:
            with open(self.file.location.path, "rb") as stream:  # older pyarrows give no fileno
                pages = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
            source = pa.BufferReader(pa.py_buffer(pages))

        def release() -> None:
            if pages is not None and hasattr(pages, "madvise"):
                pages.madvise(mmap.MADV_DONTNEED)

        options = pa.ipc.IpcReadOptions(use_threads=False)
        if self._is_file:
            reader = pa.ipc.open_file(source, options=options)
            numbers = range(first, reader.num_record_batches)
            return reader.schema, map(reader.get_batch, numbers), release
        reader = pa.ipc.open_stream(source, options=options)
        for _ in itertools.islice(reader, first):
            release()
        return reader.schema, iter(reader), release

    def _batches(self, group: int, names: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        _, batches, release = self._open(group)
        for whole in batches:
            batch = whole.select(names)
            batch.validate(full=True)  # nothing else keeps damaged offsets within the file
            for at in range(0, len(batch), rows):
                release()
                yield batch.slice(at, rows)
