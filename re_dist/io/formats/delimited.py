"""CSV, TSV and whitespace text as a `Part`."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from re_dist.common.plurals import counted
from re_dist.io.formats import cells, encoded
from re_dist.io.formats.blocks import MAX_LINE_BYTES, Block, BlockPart, blocks_of, split_lines
from re_dist.io.formats.columns import choose_columns, either_way
from re_dist.io.formats.labels import SAMPLE_ROWS, like_header
from re_dist.io.formats.loaded import Content
from re_dist.io.formats.names import as_ranges
from re_dist.io.formats.part import Selection
from re_dist.io.formats.streams import content_of
from re_dist.io.formats.text.header import header_or_row
from re_dist.io.formats.text.layout import Layout, find_layout
from re_dist.io.formats.text.parsing import read_cells, read_numbers
from re_dist.io.formats.text.records import WHITESPACE, as_record, is_value
from re_dist.io.formats.text.table import (
    claimed_rows,
    confirms_count,
    judge_columns,
    read_lists,
    read_vectors,
    set_apart,
    summary_fault,
)
from re_dist.io.rows import Faults, NoRows, faults_within, matrix_shape
from re_dist.io.storage import Entry

_HEAD_LINES = 24  # that the layout is found from at least, unless they are very long
_SAMPLED_ROWS = 1 << 14  # that tell ids from values; more notice more shuffled ones, and are slower
_WORDS = {"number": "numbers", "list": "lists", "hidden": "text", "other": "text"}

T = TypeVar("T")


class TextPart(BlockPart):
    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        self._selection = selection
        try:
            self._open(selection)
        except NoRows:
            self.n = self.d = 0

    def _open(self, selection: Selection) -> None:
        data, whole = self._head()
        find = partial(find_layout, data, whole, decimal=selection.decimal)

        def rows_of(layout: Layout) -> list[bytes]:
            if not (rows := layout.split(data, 1, True).rows[:_SAMPLED_ROWS]):
                raise NoRows("holds no rows")
            return rows

        layout = find(selection.header)
        if selection.order and selection.header is None and layout.names is None:
            # A header of numbers, which only the first file's could tell from a row.
            first = as_record(0, rows_of(layout)[0], layout.separator).cells
            if tuple(cell.strip() for cell in first if is_value(cell)) == selection.order:
                layout = find(True)
        if layout.separator == "\t" and not layout.names and _beyond(selection, layout):
            layout = find(selection.header, separator=WHITESPACE)
        top = rows_of(layout)[0]
        if (claimed := claimed_rows(layout, top)) is not None:
            below = replace(layout, first=layout.first + 1)
            self._read_as(below, rows_of(below), selection)
            if confirms_count(layout, top, claimed, self.n):
                self.skipped += (f"line {layout.first}, the count of rows",)
                return
        self._read_as(layout, rows_of(layout), selection)

    def _head(self) -> tuple[bytes, bool]:
        """The first lines, and whether they are all."""
        lines = list[bytes]()
        pieces = content_of(self._stream())
        for _, block in blocks_of(pieces, lambda data, _, end: split_lines(data, end)):
            if len(lines) >= _HEAD_LINES or sum(map(len, lines)) > MAX_LINE_BYTES // 2:
                return b"".join(lines), False
            lines += block.rows
        return b"".join(lines), True

    def _read_as(self, layout: Layout, first: list[bytes], selection: Selection) -> None:
        columns = judge_columns(layout, first[:SAMPLE_ROWS])
        numbers = [j for j, column in enumerate(columns) if column.kind == "number"]
        unsure = numbers and not layout.names and selection.header is None and not selection.settled
        if unsure and like_header(read_numbers(first[:_HEAD_LINES], layout, numbers).values):
            raise header_or_row(as_record(layout.first, first[0], layout.separator))
        choice = choose_columns(columns, lambda j: read_numbers(first, layout, j).values, selection)
        apart = set_apart(layout, first, choice.vectors)
        if apart is not None and selection.column is None and not selection.settled:
            cause = f"column {apart + 1} is separated unlike the others, as an id or a score may be"
            raise either_way(cause, choice.vectors, [apart])
        self._layout, self._choice = layout, choice
        self.raw, self.left_out = choice.raw, choice.left_out
        self.skipped = (
            (f"{counted(layout.titles, 'line')} above the table",) if layout.titles else ()
        )
        self.available = tuple(f"{column.name}: {_WORDS[column.kind]}" for column in columns)
        self.columns = tuple(map(layout.name, choice.vectors)) if layout.names else ()
        runs = as_ranges(choice.vectors).split(",")
        self.positions = () if layout.names else tuple(re.sub(r"^(.*)-\1$", r"\1", r) for r in runs)
        self.id_column = None if choice.ids is None else layout.name(choice.ids)
        self.dtype = encoded.value_type(choice.raw) if choice.raw else np.dtype(np.float64)
        self.d, self.text_ids = 0 if choice.lists else len(choice.vectors), False
        self._summary = Faults()
        self._go_through()

    def _go_through(self) -> None:
        """Count the rows, and find what only all of them show."""
        last, comments = b"", 0
        for line, block in self._index_blocks():
            comments += len(block.comments)
            if not block.rows:
                continue
            last, self.d = block.rows[-1], self.d or self._dimension(block.rows)
            if self.id_column is not None and not self.text_ids:
                texts = self._id_texts(block.rows, self._locator(line, block))
                self.text_ids = cells.exact_integers(pc.utf8_trim(texts, " \t\n\f\r")) is None
        matrix_shape((self.n, self.d or 1), self.file.location)
        self.skipped += (f"{counted(comments, 'line')} of comments",) if comments else ()
        if self.d:
            self._summary = summary_fault(last, lambda: self._parsed("vectors", 0), self.n)

    def _dimension(self, rows: list[bytes]) -> int:
        name, mark = self._layout.name(self._choice.vectors[0]), self._selection.decimal or "."
        some = (rows[at : at + SAMPLE_ROWS // 8] for at in range(0, len(rows), SAMPLE_ROWS // 8))
        lists = (read_lists(each, self._layout, self._choice, mark) for each in some)
        return cells.dimension(lists, name)

    def _split(self, data: bytes, line: int, final: bool) -> Block:
        return self._layout.split(data, line, final)

    def _vectors(self, rows: list[bytes]) -> Content:
        mark = self._selection.decimal or "."
        content = read_vectors(rows, self._layout, self._choice, self.d, mark)
        if not self._choice.lists:
            gaps = np.isnan(content.values)
            for row in np.flatnonzero(gaps.any(axis=1)).tolist():
                name = self._layout.name(self._choice.vectors[gaps[row].argmax()])
                content.faults.setdefault(row, f"column {name} is empty or NaN")
        return content

    def _scan(self, start: int, stop: int, kept: dict[Any, Any]) -> tuple[np.ndarray, Faults]:
        values, faults = super()._scan(start, stop, kept)
        return values, faults | faults_within(self._summary, start, stop)

    def _id_texts(self, rows: list[bytes], locate: Callable[[int], str]) -> pa.Array:
        assert self._choice.ids is not None
        texts, _ = read_cells(rows, self._layout, self._choice.ids, locate)
        return pa.array([text if text.strip() else None for text in texts], pa.string())

    def _id_cells(self, rows: list[bytes], locate: Callable[[int], str]) -> pa.Array:
        texts = self._id_texts(rows, locate)
        return texts if self.text_ids else pc.utf8_trim_whitespace(texts).cast(pa.int64())


def _beyond(selection: Selection, layout: Layout) -> bool:
    """Whether the selection counts one by one the values that follow a tab."""
    places = [int(place) for place in re.findall("[0-9]{1,9}", selection.column or "")]
    if "list" not in layout.kinds or not re.fullmatch(r"[0-9,\s-]+", selection.column or ""):
        return False
    return places != [layout.kinds.index("list") + 1]
