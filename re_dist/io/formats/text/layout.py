"""The layout of a table, found from its first rows: separator, columns, header and spelling."""

import bisect
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from re_dist.errors import Arg, BadSetting, InputError
from re_dist.io.formats import encoded
from re_dist.io.formats.blocks import Block
from re_dist.io.formats.columns import Kind
from re_dist.io.formats.names import names_label
from re_dist.io.formats.numbers import Spelling, find_spelling, is_number
from re_dist.io.formats.text.header import find_header, shown
from re_dist.io.formats.text.kinds import Names, column_kinds, is_marked_row, settle_pairs
from re_dist.io.formats.text.records import (
    MAX_COLUMNS,
    WHITESPACE,
    Record,
    as_record,
    is_value,
    records,
    split_records,
)
from re_dist.io.formats.text.separator import find_separator, first_rows, voters
from re_dist.io.rows import NoRows

_NO_ROW = re.compile(rb'(\xef\xbb\xbf)?(\s*(#|%|//|```|sep=)|[\s,;|"\x1a\xc2\xa0]*$)')
_NO_ROW_FIRST = frozenset(b'#%/`s \t\n\r\v\f,;|"\x1a\xc2\xa0\xef')  # of a comment or a blank line
_SAMPLE_CELLS = 20_000  # that decide the layout; more are surer, and slower
_SAMPLE_RECORDS = (12, 400)  # the fewest and the most rows in that sample


@dataclass(frozen=True)
class Layout:
    """The rows begin on line `first`. `names` is None for a table with no header.

    `titles` counts the records above that are neither. `empty` columns have no name and no value.
    """

    separator: str
    first: int
    names: Names
    kinds: tuple[Kind, ...]
    spelling: Spelling
    titles: int = 0
    empty: tuple[int, ...] = ()

    def name(self, column: int) -> str:
        """On one line, though a spreadsheet's heading may have several."""
        return " ".join(self.names[column].splitlines()) if self.names else str(column + 1)

    def split(self, data: bytes, line: int, final: bool) -> Block:
        """The rows of some data that begins on `line`, and the comments among them."""
        rows, lines, size, length, _ = split_records(data, self.separator, final)
        above = bisect.bisect_left(lines, self.first - line)
        rows, lines, gone, comments = rows[above:], lines[above:], set(), []
        for i in [
            i for i, row in enumerate(rows) if row[0] in _NO_ROW_FIRST and _NO_ROW.match(row)
        ]:
            record = (
                None if rows[i].isspace() else as_record(line + lines[i], rows[i], self.separator)
            )
            if record and record.comment and not self._is_row(record):
                comments.append(record)
            elif record and record.cells:
                continue
            gone.add(i)
        if gone:
            kept = [i for i in range(len(rows)) if i not in gone]
            rows, lines = [rows[i] for i in kept], [lines[i] for i in kept]
        return Block(rows, lines, size, length, comments)

    def _is_row(self, record: Record) -> bool:
        """Whether what begins like a comment is a row, whose text or id begins so."""
        # Only a number that is a dimension can have been put out of use by the mark.
        no_dimension = "list" in self.kinds[1:] or (self.names and names_label(self.names[0]))
        words = not is_number(record.cells[0].removeprefix(record.comment))
        as_text = no_dimension or (
            words and self.separator != WHITESPACE and any(map(is_value, record.cells[1:]))
        )
        return is_marked_row(record, ("other", *self.kinds[1:]) if as_text else self.kinds)


def find_layout(
    data: bytes,
    final: bool,
    header: bool | None,
    decimal: str | None,
    separator: str | None = None,
) -> Layout:
    """From the first bytes of a file, which are all of it if `final`."""
    if decimal not in (None, ".", ","):
        raise BadSetting(Arg("decimal") + f' must be "." or ",", not {decimal!r}')
    split = partial(records, data)
    separator = separator or find_separator(split, decimal)
    head = first_rows(
        split(separator), lambda n, cells: n >= _SAMPLE_RECORDS[cells < _SAMPLE_CELLS]
    )
    if any(len(record.cells) > MAX_COLUMNS for record in head):
        raise InputError(f"has a line of over {MAX_COLUMNS:,} cells, the limit")
    kinds = column_kinds(voters(head))
    if (found := find_header(head, kinds, separator, header)) is None:
        return _without_numbers(data, final, head)
    at, names = found
    if at == len(head):
        raise NoRows("holds no rows below its header")
    body = [record for record in head[at:] if not record.comment or is_marked_row(record, kinds)]
    kinds = settle_pairs(body, kinds, names, decimal)
    numbers = (
        (record.line, cell)
        for record in body
        for cell, kind in zip(record.cells, kinds, strict=False)
        if kind == "number"
    )
    spelling = find_spelling(numbers, decimal)
    if separator == ";":
        spelling = Spelling(spelling.mark, spelling.groups + " ")
    rows = [record.cells for record in head[at:] if len(record.cells) >= len(kinds)]
    unnamed = (j for j in range(len(kinds)) if not (names and names[j]))
    empty = tuple(j for j in unnamed if rows and not any(cells[j].strip() for cells in rows))
    return Layout(separator, head[at].line, names, kinds, spelling, at - bool(names), empty)


def _without_numbers(data: bytes, final: bool, head: Sequence[Record]) -> Layout:
    """A table of raw bytes in base64 or hex is the only one that shows no number."""
    plain = [record for record in head if not record.comment]
    for separator in ("\t", ";", "|", ",") if len(plain) > 1 else ():
        first, *rest = itertools.islice(records(data, separator), _SAMPLE_RECORDS[0])
        wide = len(first.cells) > 1 or separator == ","
        if wide and any(encoded.is_encoded(cell) for record in rest for cell in record.cells):
            bare = any(encoded.is_encoded(cell) and not cell.isalpha() for cell in first.cells)
            names = None if bare else tuple(first.cells)
            kinds: tuple[Kind, ...] = tuple("other" for _ in first.cells)
            return Layout(separator, first.line + (not bare), names, kinds, Spelling())
    if len(plain) < 2 and final:
        raise NoRows("holds no rows")
    example = f"; line {plain[0].line} is {shown(plain[0])}" if plain else " near its start"
    raise InputError(f"holds no rows of numbers{example}")
