"""What each column holds, and whether a line has that shape."""

import re
from collections.abc import Sequence

from re_dist.io.formats import printed
from re_dist.io.formats.columns import Kind
from re_dist.io.formats.names import names_vector
from re_dist.io.formats.numbers import is_missing, is_number, joined_integers
from re_dist.io.formats.text.records import Record, is_value
from re_dist.io.formats.text.separator import Rows, one_or_two, usual_width

Names = tuple[str, ...] | None

_NEARLY_A_NUMBER = re.compile(
    r"""[\s\[({$€£¥<>=~'"+−－-]* [\d.,．]* \d ([eE][+-]?\d+)?
    ( [\s\])}%;,$€£°"-]* | \s+[^\d\s]{1,4} | \s*\#.* | [.,]\d+[^\d\s]{1,4} )""",
    re.VERBOSE,
)


def column_kinds(rows: Rows) -> tuple[Kind, ...]:
    width = usual_width(rows)
    full = [cells for cells in rows if len(cells) == width]
    while width > 1 and not any(cells[width - 1].strip() for cells in full):
        width -= 1  # a separator ends each line
    valued = [cells for cells in full if any(c.strip() and _kind([c]) != "other" for c in cells)]
    # The first of them may be a header with a number in it.
    return tuple(map(_kind, list(zip(*(valued[1:] or valued or full), strict=True))[:width]))


def settle_pairs(
    body: Sequence[Record], kinds: tuple[Kind, ...], names: Names, decimal: str | None
) -> tuple[Kind, ...]:
    """If just one column has cells such as 189,68, they may be vectors and not decimals."""
    rows = [record.cells for record in body if fits(record.cells, len(kinds))]
    commas = [j for j, k in enumerate(kinds) if k == "number" and any("," in r[j] for r in rows)]
    if decimal == "," or len(commas) != 1 or "list" in kinds:
        return kinds
    (j,) = commas
    cells = [row[j].strip() for row in rows if not is_missing(row[j])]
    digits = {len(cell.partition(",")[2]) for cell in cells}
    alone = kinds.count("number") == 1 and digits != {3}  # three digits may be thousands
    telling = alone or len(digits) > 1 or (names and names_vector(names[j]))
    if not (telling and all("," in cell and joined_integers(cell) == 2 for cell in cells)):
        return kinds
    if decimal is None:
        raise one_or_two(cells[0])
    return (*kinds[:j], "list", *kinds[j + 1 :])


def fits(cells: Sequence[str], width: int) -> bool:
    return len(cells) == width or (len(cells) > width and not "".join(cells[width:]).strip())


def is_row(record: Record, kinds: Sequence[Kind]) -> bool:
    if record.comment and kinds[0] != "other":
        return False
    values = _values(record, kinds)
    return fits(record.cells, len(kinds)) and bool(values) and all(values)


def is_marked_row(record: Record, kinds: Sequence[Kind]) -> bool:
    """A faulty row counts too, so that it is reported and not dropped."""
    if kinds[0] != "other" or record.comment.startswith("sep="):
        return False
    if fits(record.cells, len(kinds)):
        values = _values(record, kinds)
        return 2 * sum(values) > len(values) or (not values and len(kinds) > 1)
    values = list(map(is_value, record.cells[1:]))
    numbers = 2 * sum(values) > max(len(values), len(kinds))
    return numbers or ("list" in kinds and any(map(printed.width, record.cells[1:])))


def is_faulty_row(record: Record, kinds: Sequence[Kind], header: bool | None, below: int) -> bool:
    """Above a header, empty cells are those of a title that a spreadsheet padded."""
    if record.comment:
        return bool(below) and is_marked_row(record, kinds)
    filled = [is_number(cell) or is_value(cell) for cell in record.cells if cell.strip()]
    if fits(record.cells, len(kinds)) and (below or len(filled) == len(kinds)):
        values = _values(record, kinds)
        return header is False or (below > 0 and "list" in kinds) or 2 * sum(values) >= len(values)
    return 2 * sum(filled) > len(filled) or any(map(printed.width, record.cells[1:]))


def _kind(column: Sequence[str]) -> Kind:
    """5% and $3 count as numbers, so that they are refused, and not left out as text."""
    filled = [cell for cell in column if not is_missing(cell)]
    lists = sum(printed.width(cell) > 0 for cell in filled)
    either = sum(is_number(cell) and joined_integers(cell) > 0 for cell in filled) if lists else 0
    if lists and 4 * lists >= len(filled) and 2 * (lists + either) >= len(filled):
        return "list"
    numbers = sum(bool(is_number(cell) or _NEARLY_A_NUMBER.fullmatch(cell)) for cell in filled)
    return "number" if 2 * numbers >= len(filled) else "other"


def _values(record: Record, kinds: Sequence[Kind]) -> list[bool]:
    """For each filled cell that should hold numbers, whether it does."""
    return [
        _kind([cell]) == kind
        or is_missing(cell)
        or (kind == "list" and (cell.strip()[0] in "[{" or joined_integers(cell) > 0))
        for cell, kind in zip(record.cells, kinds, strict=False)
        if kind != "other" and cell.strip()
    ]
