"""Where a table begins, what its columns are called, and what they hold."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from re_dist.errors import InputError
from re_dist.io.formats.columns import Kind
from re_dist.io.formats.text.numbers import Spelling, find_spelling, is_missing, is_number
from re_dist.io.formats.text.records import (
    WHITESPACE,
    Record,
    find_separator,
    list_items,
    records,
    usual_width,
)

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
    """The rows begin on line `first`. `names` is None for a table with no header."""

    separator: str
    first: int
    names: tuple[str, ...] | None
    kinds: tuple[Kind, ...]
    spelling: Spelling
    notes: tuple[str, ...] = ()

    def rows(self, lines: Sequence[str], where: object) -> Iterator[Record]:
        for record in records(lines, self.separator, where, self.first):
            if not record.comment or _is_tagged_row(record, self.kinds):
                yield record


def find_layout(
    lines: Sequence[str], header: bool | None, decimal: str | None, where: object
) -> Layout:
    separator = find_separator(lines, decimal, where)
    head = _head(lines, separator, where)
    plain = [record for record in head if not record.comment]
    kinds = _column_kinds([record.cells for record in plain])
    width = len(kinds)
    at = None
    if set(kinds) - {"other"}:
        at = next((i for i, record in enumerate(head) if _is_row(record, kinds)), None)
    if at is None:
        raise _no_rows(head, plain, where)

    names, notes = None, list[str]()
    above = [i for i in range(at) if _names(head[i], kinds, separator)]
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
    at = next((i for i in range(start, at) if _is_faulty_row(head[i], kinds, header)), at)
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
        if not record.comment
        for cell, kind in zip(record.cells, kinds, strict=False)
        if kind == "number"
    )
    spelling = find_spelling(numbers, decimal, where)
    if separator == ";":
        spelling = Spelling(spelling.mark, spelling.groups + " ")
    return Layout(separator, head[at].line, names, kinds, spelling, tuple(notes))


def fits(cells: Sequence[str], width: int) -> bool:
    return len(cells) == width or (len(cells) > width and not "".join(cells[width:]).strip())


def _head(lines: Sequence[str], separator: str, where: object) -> list[Record]:
    head, rows, cells = [], 0, 0
    for record in records(lines, separator, where):
        head.append(record)
        if not record.comment:
            rows, cells = rows + 1, cells + len(record.cells)
        if rows >= _SAMPLE_RECORDS[cells < _SAMPLE_CELLS]:
            break
    return head


def _column_kinds(rows: Sequence[Sequence[str]]) -> tuple[Kind, ...]:
    width = usual_width(rows)
    full = [cells for cells in rows if len(cells) == width]
    while width > 1 and not any(cells[width - 1].strip() for cells in full):
        width -= 1  # a separator ends each line
    valued = [cells for cells in full if any(c.strip() and _kind([c]) != "other" for c in cells)]
    # The first of them may be a header with a number in it.
    return tuple(map(_kind, list(zip(*(valued[1:] or valued or full), strict=True))[:width]))


def _no_rows(head: Sequence[Record], plain: Sequence[Record], where: object) -> InputError:
    for record in head:
        if record.comment and re.match(r"\S*[0-9]", record.cells[0].lstrip()):
            return InputError(
                f"{where}, line {record.line}: is taken for a comment, and no rows are left; "
                f"if {record.comment.strip()} begins an id, put the ids in quotes"
            )
    if len(plain) < 2:
        return NoRows(f"{where}: holds no rows")
    return InputError(
        f"{where}: holds no rows of numbers; line {plain[0].line} is {_shown(plain[0])}"
    )


def _kind(column: Sequence[str]) -> Kind:
    """5% and $3 count as numbers, so that they are refused, and not left out as text."""
    filled = [cell for cell in column if not is_missing(cell)]
    if filled and 2 * sum(bool(list_items(cell)) for cell in filled) >= len(filled):
        return "list"
    numbers = sum(bool(is_number(cell) or _NEARLY_A_NUMBER.fullmatch(cell)) for cell in filled)
    return "number" if 2 * numbers >= len(filled) else "other"


def _values(record: Record, kinds: Sequence[Kind]) -> list[bool]:
    """For each filled cell that should hold numbers, whether it does."""
    return [
        _kind([cell]) != "other"
        for cell, kind in zip(record.cells, kinds, strict=False)
        if kind != "other" and cell.strip()
    ]


def _is_row(record: Record, kinds: Sequence[Kind]) -> bool:
    if record.comment and kinds[0] != "other":
        return False
    values = _values(record, kinds)
    return fits(record.cells, len(kinds)) and bool(values) and all(values)


def _is_tagged_row(record: Record, kinds: Sequence[Kind]) -> bool:
    """Whether what looks like a comment is a row with an id such as #12."""
    spaced = record.cells[0].removeprefix(record.comment)[:1].isspace()
    return kinds[0] == "other" and not spaced and _is_row(record, kinds)


def _is_faulty_row(record: Record, kinds: Sequence[Kind], header: bool | None) -> bool:
    if record.comment:
        return False
    filled = [is_number(cell) for cell in record.cells if cell.strip()]
    if fits(record.cells, len(kinds)) and len(filled) == len(kinds):
        return header is False or 2 * sum(_values(record, kinds)) >= len(_values(record, kinds))
    return 2 * sum(filled) > len(filled)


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
    words = [cell for cell in wanted if not is_number(cell) and not list_items(cell)]
    if len(wanted) > 1 and sum(map(bool, cells)) < 2:
        return None  # a title that a spreadsheet padded
    numbered = len(wanted) > 2 and _consecutive(wanted[len(words) :])
    return tuple(cells) if 2 * len(words) > len(wanted) or (words and numbered) else None


def _consecutive(cells: Sequence[str]) -> bool:
    if len(cells) < 2 or not all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in cells):
        return False
    return all(int(b) == int(a) + 1 for a, b in itertools.pairwise(cells))


def _numbers_columns(
    record: Record, below: Sequence[Sequence[str]], separator: str, where: object
) -> bool:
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
