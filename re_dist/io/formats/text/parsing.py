"""From rows of text to values: by pyarrow, and cell by cell around a row that it refuses."""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
from pyarrow import csv

from re_dist.errors import InputError
from re_dist.io.formats.blocks import quickly
from re_dist.io.formats.loaded import Content
from re_dist.io.formats.text.decoding import decode, unmarked
from re_dist.io.formats.text.kinds import fits
from re_dist.io.formats.text.layout import Layout
from re_dist.io.formats.text.records import WHITESPACE, as_record
from re_dist.io.rows import Faults


def read_numbers(rows: list[bytes], layout: Layout, columns: Sequence[int]) -> Content:
    """These columns as float64, with NaN where a value is missing."""
    return quickly(rows, partial(_quick, layout, columns), partial(_careful, layout, columns))


def read_cells(
    rows: list[bytes], layout: Layout, column: int, locate: Callable[[int], str] | None = None
) -> tuple[list[str], Faults]:
    """A column as it is written, and the ragged rows. `locate` asks for certain letters."""
    if (table := _parse(rows, layout, {column: pa.string()})) is not None:
        cells = [cell or "" for cell in table.column(0).to_pylist()]  # an empty column is nulls
        if not any(cell.startswith(' "') for cell in cells):
            return cells, {}
    found = [_cells(row, layout) for row in rows]
    cells = ["".join(each[column : column + 1]) for each, _ in found]
    for row, cell in enumerate(cells):
        if locate and not cell.isascii() and not decode(rows[row])[1]:
            raise InputError(
                f"is not UTF-8, so the letters in column {layout.name(column)} are uncertain",
                "save the file as UTF-8",
                at=locate(row),
            )
    return cells, {row: fault for row, (_, fault) in enumerate(found) if fault}


def _quick(layout: Layout, columns: Sequence[int], rows: list[bytes]) -> Content | None:
    table = _parse(rows, layout, dict.fromkeys(columns, pa.float64()))
    if table is None:
        return None
    (batch,) = table.select([str(j) for j in columns]).combine_chunks().to_batches()
    return Content(np.array(batch.to_tensor(null_to_nan=True), order="C"))


def _parse(rows: list[bytes], layout: Layout, types: dict[int, pa.DataType]) -> pa.Table | None:
    """These columns, or None unless pyarrow finds just these rows, and each of them regular."""
    data = unmarked(b"".join(rows))
    if layout.separator == WHITESPACE and any(gap in data for gap in (b"  ", b"\t", b"\n ")):
        if b'"' in data:
            return None
        data = b"\n".join([b" ".join(line.split()) for line in data.splitlines()])
    width = len(layout.kinds) + data.partition(b"\n")[0].rstrip(b"\r").endswith(
        layout.separator.encode()
    )
    # Neither a column that began empty nor a separator that ends each line may hide a value.
    types = types | {j: pa.null() for j in (*layout.empty, *range(len(layout.kinds), width))}
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(
                use_threads=False,
                block_size=len(data) + 1,
                column_names=list(map(str, range(width))),
            ),
            csv.ParseOptions(delimiter=layout.separator, newlines_in_values=True),
            csv.ConvertOptions(
                column_types={str(j): kind for j, kind in types.items()},
                include_columns=list(map(str, types)),
                decimal_point=layout.spelling.mark,
                null_values=["", "NA"],
            ),
        )
    except pa.ArrowInvalid:
        return None
    return table if len(table) == len(rows) and data.count(b'"') % 2 == 0 else None


def _careful(layout: Layout, columns: Sequence[int], rows: list[bytes]) -> Content:
    values, faults = np.full((len(rows), len(columns)), math.nan), Faults()
    for row, (cells, fault) in enumerate(_cells(row, layout) for row in rows):
        if fault:
            faults[row] = fault
            continue
        found = [layout.spelling.parse(cells[j]) for j in columns]
        values[row] = np.array(found, np.float64)
        if None in found:
            j = columns[found.index(None)]
            faults[row] = layout.spelling.objection(cells[j], layout.name(j))
    return Content(values, faults)


def _cells(row: bytes, layout: Layout) -> tuple[list[str], str]:
    """A row's cells, and what is wrong with their number."""
    cells, width = as_record(0, row, layout.separator).cells, len(layout.kinds)
    after_word = layout.separator == WHITESPACE and layout.kinds[0] == "other"
    if (
        after_word
        and (more := len(cells) - width) > 0
        and not re.search("[0-9]", "".join(cells[1 : more + 1]))
    ):
        cells[: more + 1] = [" ".join(cells[: more + 1])]  # GloVe has words with spaces
    if not fits(cells, width):
        stray = any(cell.lstrip().startswith('"') for cell in cells)
        fault = f"has {len(cells)} values, and most rows have {width}"
        return cells, f"a quote opens here and does not close, so it {fault}" if stray else fault
    if filled := [j for j in layout.empty if cells[j].strip()]:
        return cells, f"has a value in column {filled[0] + 1}, which is empty in the first rows"
    return cells, ""
