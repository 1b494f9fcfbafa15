"""ORC, decoded a stripe at a time. The library runs apart, as it can crash."""

from collections.abc import Iterator, Sequence

import pyarrow as pa
from pyarrow import orc

from re_dist.io.formats.batches import BatchedPart
from re_dist.io.formats.isolated import isolated
from re_dist.io.formats.part import Selection
from re_dist.io.storage import Entry


class OrcPart(BatchedPart):
    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        schema, self._stripes = isolated(_contents, file, size=file.size)
        self._prepare(schema, self._stripes, selection)

    def _batches(self, group: int, names: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        for number in range(group, len(self._stripes)):
            stripe = isolated(_stripe, self.file, number, list(names), size=self.file.size)
            for at in range(0, len(stripe), rows):
                yield stripe.slice(at, rows)


def _contents(file: Entry) -> tuple[pa.Schema, list[int]]:
    """The schema, and the rows in each stripe."""
    with file.open() as stream:
        reader = orc.ORCFile(stream)
        counts = [reader.nrows]
        if reader.nstripes > 1:  # pyarrow tells a stripe's rows only by reading a column
            cheapest = [min(reader.schema, key=_cost).name]
            counts = [len(reader.read_stripe(i, cheapest)) for i in range(reader.nstripes)]
        if sum(counts) != reader.nrows:
            raise ValueError("its row counts disagree")
        return reader.schema, counts


def _stripe(file: Entry, number: int, names: list[str]) -> pa.RecordBatch:
    with file.open() as stream:
        stripe = orc.ORCFile(stream).read_stripe(number, names).select(names)
    stripe.validate(full=True)
    return stripe


def _cost(column: pa.Field) -> int:
    """Times come last, since reading them needs a database of time zones."""
    if pa.types.is_temporal(column.type):
        return 3
    return 2 if pa.types.is_nested(column.type) else int(not pa.types.is_primitive(column.type))
