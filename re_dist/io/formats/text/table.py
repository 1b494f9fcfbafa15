"""The rules of a table in text, and `TextTable`, which holds a small one whole."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from re_dist.errors import InputError
from re_dist.io.formats import cells
from re_dist.io.formats.blocks import BLOCK_BYTES
from re_dist.io.formats.columns import Choice, Column, hidden, judge_cells
from re_dist.io.formats.labels import SAMPLE_ROWS, counts_rows
from re_dist.io.formats.loaded import Content
from re_dist.io.formats.names import names_label, names_vector
from re_dist.io.formats.text.decoding import unpacked
from re_dist.io.formats.text.layout import Layout, find_layout
from re_dist.io.formats.text.parsing import read_cells, read_numbers
from re_dist.io.formats.text.records import WHITESPACE, as_record
from re_dist.io.formats.text.separator import glued
from re_dist.io.rows import MAX_DIMENSION, Faults, NoRows

_GLUE_ROWS = 20  # that show a value joined to an id; more are surer, and slower
_SUMMARY = re.compile(rb'[\s"]*((grand )?(totals?|sum|mean|average):?)[\s"]*[\s,;|]', re.IGNORECASE)


class TextTable:
    """`names` is the header, or "1", "2", … `lines` is each row's line in the file, from 1."""

    def __init__(self, data: bytes, header: bool | None = None, decimal: str | None = None) -> None:
        data = unpacked(data)
        layout = find_layout(data[:BLOCK_BYTES], len(data) <= BLOCK_BYTES, header, decimal)
        block = layout.split(data, 1, True)
        top, held = b"".join(block.rows[:1]), len(block.rows) - 1
        claimed = claimed_rows(layout, top)
        count = int(claimed is not None and confirms_count(layout, top, claimed, held))
        self._rows, self.lines = block.rows[count:], np.array(block.lines[count:], np.int64) + 1
        if not self._rows:
            raise NoRows("holds no rows")
        self._layout, self.has_header = layout, layout.names is not None
        self.columns = judge_columns(layout, self._rows[:SAMPLE_ROWS])
        self.names = tuple(column.name for column in self.columns)
        self.kinds = [column.kind for column in self.columns]

    def head(self, columns: Sequence[int]) -> np.ndarray:
        """The first rows of some columns of numbers, with NaN for whatever is none."""
        return read_numbers(self._rows[:SAMPLE_ROWS], self._layout, columns).values

    def matrix(self, columns: Sequence[int] | None = None) -> np.ndarray:
        """These columns, or all, as (rows, d) float64. NaN and infinity stay; faults raise."""
        columns = range(len(self.names)) if columns is None else columns
        if self.kinds[columns[0]] == "list":
            choice = Choice(tuple(columns), lists=True)
            first = read_lists(self._rows[:SAMPLE_ROWS], self._layout, choice, ".")
            d = cells.dimension([first], self.names[columns[0]])
            content = read_vectors(self._rows, self._layout, choice, d or 1, ".")
        else:
            content = read_numbers(self._rows, self._layout, columns)
        faults = content.faults | summary_fault(self._rows[-1], lambda: [content], len(content))
        if faults:
            raise InputError(faults[min(faults)], line=int(self.lines[min(faults)]))
        return content.values


def judge_columns(layout: Layout, rows: list[bytes]) -> list[Column]:
    """What each column holds, going by the first rows."""
    columns, width = [], len(layout.kinds)
    split = [as_record(0, row, layout.separator).cells for row in rows[: 1 + 10**5 // width]]
    cells = list(zip(*(each[:width] for each in split if len(each) >= width), strict=True))
    ambiguous = [] if layout.names else glued([column[:_GLUE_ROWS] for column in cells])
    for j, kind in enumerate(layout.kinds):
        name, some = layout.name(j), cells[j] if cells else ()
        if j in layout.empty:
            column = Column(name, "other")
        elif kind == "number" and (not names_vector(name) or "".join(some).strip()):
            column = Column(name, kind)
        elif j in ambiguous:
            why = f"{some[0][:30]!r} may hold one of the values, so the separator is unsure"
            column = hidden(name, MAX_DIMENSION, why)
        elif kind == "list" and _holds_a_table(name, some):
            why = "its name or its first values suggest a table of its own; split it into columns"
            column = hidden(name, MAX_DIMENSION, why)
        else:
            column = judge_cells(name, some)
            bracketed = kind == "list" and any(re.match(r"\s*[\[({][-+\d\s.]", c) for c in some)
            column = replace(column, plain=bracketed) if column.kind == "list" else column
        columns.append(column)
    return columns


def set_apart(layout: Layout, rows: list[bytes], chosen: Sequence[int]) -> int | None:
    """The first or last `chosen` column, if a space joins it to tabbed values, or the reverse."""
    if layout.separator != WHITESPACE or layout.names or len(chosen) < 4:
        return None
    first, last = chosen[0], chosen[-1]
    gaps = (re.findall(rb"\s+", row.strip())[first:last] for row in rows[:_GLUE_ROWS])
    tabs, *others = {tuple(b"\t" in gap for gap in row) for row in gaps}
    if others or len(tabs) != last - first:
        return None
    return first if tabs.count(tabs[0]) == 1 else last if tabs.count(tabs[-1]) == 1 else None


def _holds_a_table(name: str, cells: Sequence[str]) -> bool:
    """As where each whole line is quoted, so that ids and labels lie among the values."""
    pieces = [re.split(r"[\s,;|]+", text.strip()) for text in (name, *cells)]
    firsts = np.array(
        [float(each[0]) for each in pieces[1:] if re.fullmatch("[0-9]{1,15}", each[0])]
    )
    return counts_rows(firsts) or (
        len(pieces) > 1 and any(map(names_label, pieces[0])) and len(pieces[0]) == len(pieces[1])
    )


def read_vectors(rows: list[bytes], layout: Layout, choice: Choice, d: int, mark: str) -> Content:
    if not choice.lists:
        return read_numbers(rows, layout, choice.vectors)
    lists, causes = read_lists(rows, layout, choice, mark)
    values, faults = cells.as_vectors([lists], d)
    return Content(values, faults | causes)


def read_lists(
    rows: list[bytes], layout: Layout, choice: Choice, mark: str
) -> tuple[pa.Array, Faults]:
    texts, ragged = read_cells(rows, layout, choice.vectors[0])
    lists, causes = cells.parse(texts, layout.name(choice.vectors[0]), choice.raw, mark)
    return lists, causes | ragged


def claimed_rows(layout: Layout, row: bytes) -> int | None:
    """Point clouds begin with the number of rows, and word vectors with that and d."""
    filled, kinds = " ".join(as_record(0, row, layout.separator).cells).split(), layout.kinds
    if not 0 < len(filled) <= 2 or not all(re.fullmatch("[0-9]{1,18}", c) for c in filled):
        return None
    if len(filled) == 2 and "list" not in kinds and int(filled[1]) != kinds.count("number"):
        return None
    like_a_row = len(kinds) == 1 or (len(filled) == len(kinds) and int(filled[0]) < 16)
    return None if like_a_row and "list" not in kinds else int(filled[0])


def confirms_count(layout: Layout, row: bytes, claimed: int, held: int) -> bool:
    """Whether the first row was a count. If it is too short for a row, it must be."""
    if claimed != held and len(as_record(0, row, layout.separator).cells) < len(layout.kinds):
        raise InputError(
            f"is a row that is too short, or a count of {claimed:,} rows where {held:,} follow",
            "mend the line",
            "copy the file again",
            line=layout.first,
        )
    return claimed == held


def summary_fault(last: bytes, contents: Callable[[], Iterable[Content]], n: int) -> Faults:
    """The fault of a `last` row that is named as a total or a mean, and is one."""
    if n < 2 or not (word := _SUMMARY.match(last)):
        return {}
    total = row = np.zeros(1)
    with np.errstate(all="ignore"):
        for content in contents():
            total, row = total + content.values.sum(axis=0), content.values[-1]
        summaries = (total - row, (total - row) / (n - 1))
        sums_up = any(np.isclose(each, row, rtol=0.01).mean() > 0.5 for each in summaries)
    return {n - 1: f"is the {word[1].decode()} of the rows above"} if sums_up else {}
