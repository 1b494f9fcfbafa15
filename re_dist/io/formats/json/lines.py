"""JSON Lines: one record on each line."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.json

from re_dist.io.formats import cells
from re_dist.io.formats.blocks import Block, BlockPart, quickly, split_lines
from re_dist.io.formats.json import records
from re_dist.io.formats.labels import SAMPLE_ROWS
from re_dist.io.formats.loaded import Content
from re_dist.io.formats.part import MAX_NESTING, Selection
from re_dist.io.formats.text.decoding import decode, unmarked
from re_dist.io.storage import Entry

_SAMPLE_BYTES = 1 << 20  # of the first lines, that choose the columns; more are surer, and slower


class JsonLinesPart(BlockPart):
    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        sample, size, longest = list[bytes](), 0, b""
        for _, block in self._index_blocks():
            longest = max([longest, *block.rows], key=len)
            for row in block.rows[: SAMPLE_ROWS - len(sample)]:
                if size < _SAMPLE_BYTES:
                    sample.append(row)
                    size += len(row)
        self.d = 0
        if self.n:
            # If the first lines have no vectors yet, the longest one has.
            sample += [] if longest in sample else [longest]
            self._found, schema = records.find_vectors(self, list(map(_loaded, sample)), selection)
            self._schema = _pruned(schema, list(map(self._found.wrapping.path, self.columns)))
            ids = [self._found.wrapping.path(self.id_column)] if self.id_column else []
            self._id_schema = _pruned(schema, ids, pa.int64())

    def _split(self, data: bytes, line: int, final: bool) -> Block:
        block = split_lines(data, final)
        filled = [i for i, row in enumerate(block.rows) if len(row) > 8 or unmarked(row).strip()]
        filled = [i for i in filled if not block.rows[i].isspace()]
        return block._replace(rows=[block.rows[i] for i in filled], lines=filled)

    def _vectors(self, rows: list[bytes]) -> Content:
        def quick(rows: list[bytes]) -> Content | None:
            if (table := _parsed(rows, self._schema)) is None:
                return None
            return Content(*self._found.wrapping.vectors(table, self.columns, self.d))

        return quickly(
            rows, quick, lambda some: records.read_vectors([*map(_loaded, some)], self._found)
        )

    def _id_cells(self, rows: list[bytes], locate: Callable[[int], str]) -> pa.Array:
        if (table := _parsed(rows, self._id_schema)) is not None:
            return self._found.wrapping.leaf(table, str(self.id_column))[0]
        return records.read_ids(list(map(_loaded, rows)), self._found, locate)


def _loaded(row: bytes) -> Any:
    try:
        return json.loads(decode(unmarked(row))[0], strict=False)
    except RecursionError:
        return records.Unreadable(f"is nested over {MAX_NESTING} deep, the limit")
    except ValueError as error:
        return records.Unreadable(f"is cut off, or is not JSON ({getattr(error, 'msg', error)})")


def _parsed(rows: list[bytes], schema: pa.Schema) -> pa.Table | None:
    """These fields, or None unless pyarrow finds one record on each line, and each regular."""
    if schema.names == [records.BARE] and all(row.startswith(b"[") for row in rows):
        rows = [b'{"%s":%s}\n' % (records.BARE.encode(), row.rstrip()) for row in rows]
    if not all(row.startswith(b"{") for row in rows):  # older versions crash on a bare null
        return None
    data = b"".join(rows)
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
        )
        table.validate(full=True)
    except pa.ArrowException:
        return None
    return table if len(table) == len(rows) else None


def _pruned(
    schema: pa.Schema, paths: Sequence[Sequence[str]], whole: pa.DataType | None = None
) -> pa.Schema:
    """Only the fields on these paths. Integers are `whole`, or else float64."""

    def prune(cell: Any, paths: Sequence[Sequence[str]]) -> pa.DataType:
        if cells.is_list(cell):
            return pa.list_(prune(cell.value_type, paths))
        if not all(paths) or not pa.types.is_struct(cell):
            return (whole or pa.float64()) if cell == pa.int64() else cell
        below: dict[str, list[Sequence[str]]] = {}
        for first, *rest in paths:
            below.setdefault(first, []).append(rest)
        return pa.struct({name: prune(cell.field(name).type, rest) for name, rest in below.items()})

    return pa.schema(list(prune(pa.struct(list(schema)), paths)))
