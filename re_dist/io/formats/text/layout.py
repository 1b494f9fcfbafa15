"""Where a table begins, what its columns are called, and what they hold."""

import bisect
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from re_dist.errors import InputError
from re_dist.io.formats import encoded, printed
from re_dist.io.formats.blocks import Block
from re_dist.io.formats.columns import Kind
from re_dist.io.formats.names import names_label, names_vector
from re_dist.io.formats.numbers import Spelling, find_spelling, is_missing, is_number
from re_dist.io.formats.text.records import (
    MAX_COLUMNS,
    WHITESPACE,
    Record,
    as_record,
    is_value,
    records,
    split_records,
)
from re_dist.io.formats.text.separator import Rows, find_separator, first_rows, usual_width, voters

_ODD = re.compile(rb'(\xef\xbb\xbf)?(\s*(#|%|//|```|sep=)|[\s,;|"\x1a\xc2\xa0]*$)')
_ODD_FIRST = frozenset(b'#%/`s \t\n\r\v\f,;|"\x1a\xc2\xa0\xef')  # of a comment or a blank line
_HEADINGS = {"id", "name", "label", "class", "sample", "country", "date"}
_SAMPLE_CELLS = 20_000  # that decide the layout; more are surer, and slower
_SAMPLE_RECORDS = (12, 400)  # the fewest and the most rows in that sample
_NEARLY_A_NUMBER = re.compile(
    r"""[\s\[({$€£¥<>=~'"+−－-]* [\d.,．]* \d ([eE][+-]?\d+)?
    ( [\s\])}%;,$€£°"-]* | \s+[^\d\s]{1,4} | \s*\#.* | [.,]\d+[^\d\s]{1,4} )""",
    re.VERBOSE,
)


class NoRows(InputError):
    """The file is blank, or holds only a header, as an empty part of a data set does."""


@dataclass(frozen=True)
class Layout:
    """The rows begin on line `first`. `names` is None for a table with no header.

    `titles` counts the records above that are neither. `empty` columns have no name and no value.
    """

    separator: str
    first: int
    names: tuple[str, ...] | None
    kinds: tuple[Kind, ...]
    spelling: Spelling
    notes: tuple[str, ...] = ()
    titles: int = 0
    empty: tuple[int, ...] = ()

    def name(self, column: int) -> str:
        return self.names[column] if self.names else str(column + 1)

    def split(self, data: bytes, line: int, final: bool, where: object) -> Block:
        """The rows of some data that begins on `line`, and the comments among them."""
        rows, lines, size, length, _ = split_records(data, self.separator, final, where)
        above = bisect.bisect_left(lines, self.first - line)
        rows, lines, gone, comments = rows[above:], lines[above:], set(), []
        for i in [i for i, row in enumerate(rows) if row[0] in _ODD_FIRST and _ODD.match(row)]:
            record = (
                None if rows[i].isspace() else as_record(line + lines[i], rows[i], self.separator)
            )
            if record and record.comment and not self.is_marked_row(record):
                comments.append(record)
            elif record and record.cells:
                continue
            gone.add(i)
        if gone:
            kept = [i for i in range(len(rows)) if i not in gone]
            rows, lines = [rows[i] for i in kept], [lines[i] for i in kept]
        return Block(rows, lines, size, length, comments)

    def is_marked_row(self, record: Record) -> bool:
        """Whether what begins like a comment is a row, whose text or id begins so."""
        by_name = self.names is not None and names_label(self.names[0])
        # Only a number that is a dimension can have been put out of use by the mark.
        words = not is_number(record.cells[0].removeprefix(record.comment))
        as_text = by_name or (
            words and self.separator != WHITESPACE and any(map(is_value, record.cells[1:]))
        )
        return _is_marked_row(record, ("other", *self.kinds[1:]) if as_text else self.kinds)


def find_layout(
    data: bytes,
    final: bool,
    header: bool | None,
    decimal: str | None,
    where: object,
    separator: str | None = None,
) -> Layout:
    """From the first bytes of a file, which are all of it if `final`."""
    if decimal not in (None, ".", ","):
        raise InputError(f'the decimal mark must be "." or ",", not {decimal!r}')
    split = partial(records, data, where=where)
    separator = separator or find_separator(split, decimal, where)
    head = first_rows(
        split(separator), lambda n, cells: n >= _SAMPLE_RECORDS[cells < _SAMPLE_CELLS]
    )
    if any(len(record.cells) > MAX_COLUMNS for record in head):
        raise InputError(f"{where}: has a line of over {MAX_COLUMNS:,} cells, the limit")
    kinds = _column_kinds(voters(head))
    width = len(kinds)
    # Above a header, a line that begins like a comment is one, whatever its shape.
    top = next((i for i, record in enumerate(head) if not record.comment), 0)
    top = top if head and _names(head[top], kinds, separator) else 0
    at = next((i for i in range(top, len(head)) if _is_row(head[i], kinds)), None)
    if at is None:
        return _without_numbers(data, final, head, where)

    names, notes = None, list[str]()
    above = [i for i in range(at) if _names(head[i], kinds, separator)]
    above = [i for i in above if any(map(names_vector, head[i].cells))][:1] or above
    if above and (header is not False or head[above[-1]].comment):
        names = _names(head[above[-1]], kinds, separator)
        if len(above) > 1 and separator != WHITESPACE and not head[above[-2]].comment:
            notes.append(
                f"line {head[above[-1]].line} is taken for the header, and all above skipped"
            )
        start = above[-1] + 1
    else:
        start = 0
    # A faulty first row must be reported like any other, and not pass for a title.
    at = next((i for i in range(start, at) if _is_faulty_row(head[i], kinds, header, start)), at)
    if names is None or head[start - 1].comment:
        below = [record.cells for record in head[at + 1 :] if _is_row(record, kinds)]
        if header or (header is None and _numbers_columns(head[at], below, separator, where)):
            cells = head[at].cells[:width]
            names = ("",) * (width - len(cells)) + tuple(cell.strip() for cell in cells)
            at += 1
    if at == len(head):
        raise NoRows(f"{where}: holds no rows below its header")
    numbers = (
        (record.line, cell)
        for record in head[at:]
        if not record.comment or _is_marked_row(record, kinds)
        for cell, kind in zip(record.cells, kinds, strict=False)
        if kind == "number"
    )
    spelling = find_spelling(numbers, decimal, where)
    if separator == ";":
        spelling = Spelling(spelling.mark, spelling.groups + " ")
    rows = [record.cells for record in head[at:] if len(record.cells) >= width]
    unnamed = (j for j in range(width) if not (names and names[j]))
    empty = tuple(j for j in unnamed if rows and not any(cells[j].strip() for cells in rows))
    titles = at - bool(names)
    return Layout(separator, head[at].line, names, kinds, spelling, tuple(notes), titles, empty)


def fits(cells: Sequence[str], width: int) -> bool:
    return len(cells) == width or (len(cells) > width and not "".join(cells[width:]).strip())


def _column_kinds(rows: Rows) -> tuple[Kind, ...]:
    width = usual_width(rows)
    full = [cells for cells in rows if len(cells) == width]
    while width > 1 and not any(cells[width - 1].strip() for cells in full):
        width -= 1  # a separator ends each line
    valued = [cells for cells in full if any(c.strip() and _kind([c]) != "other" for c in cells)]
    # The first of them may be a header with a number in it.
    return tuple(map(_kind, list(zip(*(valued[1:] or valued or full), strict=True))[:width]))


def _without_numbers(data: bytes, final: bool, head: Sequence[Record], where: object) -> Layout:
    """A table of raw bytes in base64 or hex is the only one that shows no number."""
    plain = [record for record in head if not record.comment]
    for separator in ("\t", ";", "|", ",") if len(plain) > 1 else ():
        first, *rest = itertools.islice(records(data, separator, where), _SAMPLE_RECORDS[0])
        wide = len(first.cells) > 1 or separator == ","
        if wide and any(encoded.is_encoded(cell) for record in rest for cell in record.cells):
            bare = any(encoded.is_encoded(cell) and not cell.isalpha() for cell in first.cells)
            names = None if bare else tuple(first.cells)
            kinds = tuple(_kind(["text"]) for _ in first.cells)
            return Layout(separator, first.line + (not bare), names, kinds, Spelling())
    if len(plain) < 2 and final:
        raise NoRows(f"{where}: holds no rows")
    shown = f"; line {plain[0].line} is {_shown(plain[0])}" if plain else " near its start"
    raise InputError(f"{where}: holds no rows of numbers{shown}")


def _kind(column: Sequence[str]) -> Kind:
    """5% and $3 count as numbers, so that they are refused, and not left out as text."""
    filled = [cell for cell in column if not is_missing(cell)]
    if filled and 2 * sum(printed.width(cell) > 0 for cell in filled) >= len(filled):
        return "list"
    numbers = sum(bool(is_number(cell) or _NEARLY_A_NUMBER.fullmatch(cell)) for cell in filled)
    return "number" if 2 * numbers >= len(filled) else "other"


def _values(record: Record, kinds: Sequence[Kind]) -> list[bool]:
    """For each filled cell that should hold numbers, whether it does."""
    return [
        _kind([cell]) == kind or is_missing(cell) or (kind == "list" and cell.strip()[0] in "[{")
        for cell, kind in zip(record.cells, kinds, strict=False)
        if kind != "other" and cell.strip()
    ]


def _is_row(record: Record, kinds: Sequence[Kind]) -> bool:
    if record.comment and kinds[0] != "other":
        return False
    values = _values(record, kinds)
    return fits(record.cells, len(kinds)) and bool(values) and all(values)


def _is_marked_row(record: Record, kinds: Sequence[Kind]) -> bool:
    """A faulty row counts too, so that it is reported and not dropped."""
    if kinds[0] != "other" or record.comment.startswith("sep="):
        return False
    if fits(record.cells, len(kinds)):
        values = _values(record, kinds)
        return 2 * sum(values) > len(values) or (not values and len(kinds) > 1)
    values = list(map(is_value, record.cells[1:]))
    numbers = 2 * sum(values) > max(len(values), len(kinds))
    return numbers or ("list" in kinds and any(map(printed.width, record.cells[1:])))


def _is_faulty_row(record: Record, kinds: Sequence[Kind], header: bool | None, below: int) -> bool:
    """Above a header, empty cells are those of a title that a spreadsheet padded."""
    if record.comment:
        return bool(below) and _is_marked_row(record, kinds)
    filled = [is_number(cell) or is_value(cell) for cell in record.cells if cell.strip()]
    if fits(record.cells, len(kinds)) and (below or len(filled) == len(kinds)):
        values = _values(record, kinds)
        return header is False or (below > 0 and "list" in kinds) or 2 * sum(values) >= len(values)
    return 2 * sum(filled) > len(filled) or any(map(printed.width, record.cells[1:]))


def _names(record: Record, kinds: Sequence[Kind], separator: str) -> tuple[str, ...] | None:
    """The names in a record, if it can be the header. R writes none for its row names."""
    cells = [record.cells[0].removeprefix(record.comment), *record.cells[1:]]
    cells = [cell.strip() for cell in cells]
    if separator == WHITESPACE and not cells[0]:
        del cells[0]
    while len(cells) > len(kinds) and not cells[-1]:
        cells.pop()
    if len(cells) == len(kinds) - 1 and kinds[0] == "other" and not record.comment:
        cells.insert(0, "")
    if len(cells) != len(kinds):
        return None
    wanted = [cell for cell, kind in zip(cells, kinds, strict=True) if kind != "other"]
    words = [cell for cell in wanted if not is_number(cell) and not printed.width(cell)]
    if len(wanted) > 1 and sum(map(bool, cells)) < 2:
        return None  # a title that a spreadsheet padded
    numbered = len(wanted) > 2 and _consecutive(wanted[len(words) :])
    return tuple(cells) if 2 * len(words) > len(wanted) or (words and numbered) else None


def _consecutive(cells: Sequence[str]) -> bool:
    if len(cells) < 2 or not all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in cells):
        return False
    return all(int(b) == int(a) + 1 for a, b in itertools.pairwise(cells))


def _numbers_columns(record: Record, below: Rows, separator: str, where: object) -> bool:
    """Whether a first row of numbers is a header, such as the 0,1,2 that pandas writes."""
    cells = [cell.strip() for cell in record.cells]
    places = [j for j, cell in enumerate(cells) if cell and is_number(cell)]
    if not below:
        return False
    doubtful = cells[0].lower() in _HEADINGS  # as in name,400,450
    if _consecutive([cells[j] for j in places]):
        from_zero = cells[places[0]] == "0"
        fractions = all(re.search("[.,eE]", row[j]) for row in below for j in places if row[j:])
        if from_zero and (fractions or not cells[0]):
            return True
        many = len(places) >= (3 if fractions else 8)
        usual = _consecutive([below[0][j].strip() for j in places if below[0][j:]])
        doubtful |= not usual and (many or (from_zero and separator != WHITESPACE))
    if doubtful:
        raise InputError(
            f"{where}, line {record.line}: {_shown(record)} may be the names of the columns or a "
            "row; pass --header yes or --header no"
        )
    return False


def _shown(record: Record) -> str:
    text = " ".join(record.cells)
    return repr(text if len(text) <= 40 else text[:40] + "…")
