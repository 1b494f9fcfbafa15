"""ORC, decoded a stripe at a time."""

from collections.abc import Iterator, Sequence

import pyarrow as pa
from pyarrow import orc

from re_dist.io.formats.batches import BatchedPart
from re_dist.io.formats.part import Selection
from re_dist.io.storage import Entry


class OrcPart(BatchedPart):
    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        with self._stream() as stream:
            reader = orc.ORCFile(stream)
            schema, groups = reader.schema, [reader.nrows]
            if reader.nstripes > 1:  # pyarrow tells a stripe's rows only by reading a column
                cheapest = [min(schema, key=_cost).name]
                groups = [len(reader.read_stripe(i, cheapest)) for i in range(reader.nstripes)]
            if sum(groups) != reader.nrows:
                raise ValueError("its row counts disagree")
        self._survey(schema, groups, selection)

    def _batches(self, group: int, names: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        with self._stream() as stream:
            reader = orc.ORCFile(stream)
            for number in range(group, reader.nstripes):
                stripe = reader.read_stripe(number, list(names)).select(names)
                stripe.validate(full=True)
                for at in range(0, len(stripe), rows):
                    yield stripe.slice(at, rows)


def _cost(column: pa.Field) -> int:
    """Times come last, since reading them needs a database of time zones."""
    if pa.types.is_temporal(column.type):
        return 3
    return 2 if pa.types.is_nested(column.type) else int(not pa.types.is_primitive(column.type))
