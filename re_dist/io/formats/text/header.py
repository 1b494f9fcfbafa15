"""Telling the names of the columns from titles above them and from rows."""

import itertools
import re
from collections.abc import Sequence

from re_dist.errors import Arg, InputError
from re_dist.io.formats import printed
from re_dist.io.formats.columns import Kind
from re_dist.io.formats.names import names_vector
from re_dist.io.formats.numbers import is_number
from re_dist.io.formats.text.kinds import Names, is_faulty_row, is_row
from re_dist.io.formats.text.records import WHITESPACE, Record
from re_dist.io.formats.text.separator import Rows

_HEADINGS = {"id", "name", "label", "class", "sample", "country", "date"}


def find_header(
    head: Sequence[Record], kinds: Sequence[Kind], separator: str, header: bool | None
) -> tuple[int, Names] | None:
    """The place of the first row, and the names; or None if no record is a row."""
    # Above a header, a line that begins like a comment is one, whatever its shape.
    top = next((i for i, record in enumerate(head) if not record.comment), 0)
    top = top if head and _names(head[top], kinds, separator) else 0
    at = next((i for i in range(top, len(head)) if is_row(head[i], kinds)), None)
    if at is None:
        return None
    names, start = None, 0
    above = [i for i in range(at) if _names(head[i], kinds, separator)]
    above = [i for i in above if any(map(names_vector, head[i].cells))][:1] or above
    if above and (header is not False or head[above[-1]].comment):
        names, start = _names(head[above[-1]], kinds, separator), above[-1] + 1
    # A faulty first row must be reported like any other, and not pass for a title.
    at = next((i for i in range(start, at) if is_faulty_row(head[i], kinds, header, start)), at)
    if names is None or head[start - 1].comment:
        below = [record.cells for record in head[at + 1 :] if is_row(record, kinds)]
        if header or (header is None and _numbers_columns(head[at], below, separator)):
            cells = head[at].cells[: len(kinds)]
            names = ("",) * (len(kinds) - len(cells)) + tuple(cell.strip() for cell in cells)
            at += 1
    return at, names


def shown(record: Record) -> str:
    text = " ".join(record.cells)
    return repr(text if len(text) <= 40 else text[:40] + "…")


def header_or_row(record: Record) -> InputError:
    return InputError(
        f"{shown(record)} may be the names of the columns or a row",
        "give the file a header of words",
        "pass " + Arg("header", True) + " or " + Arg("header", False),
        line=record.line,
    )


def _names(record: Record, kinds: Sequence[Kind], separator: str) -> Names:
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


def _numbers_columns(record: Record, below: Rows, separator: str) -> bool:
    """Whether a first row of numbers is a header, such as the 0,1,2 that pandas writes."""
    cells = [cell.strip() for cell in record.cells]
    places = [j for j, cell in enumerate(cells) if cell and is_number(cell)]
    if not below:
        return False
    ambiguous = cells[0].lower() in _HEADINGS  # as in name,400,450
    if _consecutive([cells[j] for j in places]):
        from_zero = cells[places[0]] == "0"
        fractions = all(re.search("[.,eE]", row[j]) for row in below for j in places if row[j:])
        if from_zero and (fractions or not cells[0]):
            return True
        many = len(places) >= (3 if fractions else 8)
        usual = _consecutive([below[0][j].strip() for j in places if below[0][j:]])
        ambiguous |= not usual and (many or (from_zero and separator != WHITESPACE))
    if ambiguous:
        raise header_or_row(record)
    return False
