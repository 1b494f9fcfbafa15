"""From lines to cells: the separator, quotes and comments."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from re_dist.errors import InputError
from re_dist.io.formats.text.numbers import is_missing, is_number

WHITESPACE = " "

_COMMENT = re.compile(r"\s*(#+|%+|//|```)|sep=.$")
_WORD = re.compile(r'"([^"]*)"(?=\s|$)|(\S+)')
_LIST = re.compile(r"\s*[\[({](.*)[\])}]\s*", re.DOTALL)
_SNIFFED_RECORDS = 60  # that decide the separator; more see past a longer title, and are slower
_SNIFFED_CELLS = 40  # the same, across a row


class Record(NamedTuple):
    """`line` counts from 1. `comment` is the mark that begins the line, if any."""

    line: int
    cells: list[str]
    comment: str = ""


def records(
    lines: Sequence[str], separator: str, where: object, first: int = 1
) -> Iterator[Record]:
    """The records from line `first` on, without the blank ones."""
    numbered = enumerate(itertools.islice(lines, first - 1, None), first)
    blank = f'{separator} \t\u00a0"'
    for number, line in numbered:
        if not line.strip(blank):
            continue
        marked = _COMMENT.match(line)
        if separator == WHITESPACE:
            if "#" in line and not marked:
                line = re.sub(r"\s#.*", "", line)
            cells = [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
        elif '"' in line and not marked:
            following = (f"{text}\n" for _, text in numbered)
            cells = _quoted(line, following, separator, f"{where}, line {number}")
        else:
            cells = line.split(separator)
        if cells:
            yield Record(number, cells, marked[0] if marked and not is_missing(cells[0]) else "")


def find_separator(lines: Sequence[str], decimal: str | None, where: object) -> str:
    """The first separator that gives columns of numbers and leaves no numbers joined."""
    failure = None
    for separator in "\t;|,":
        try:
            rows = _sample(lines, separator, where)
        except InputError as error:
            failure = failure or error
            continue
        width = usual_width(rows)
        full = [row for row in rows if len(row) == width]
        if width == 1 and full and list_items(full[-1][0]):
            return separator
        if width < 2:
            continue
        if separator == "," and _may_be_one_column(rows, decimal, where):
            break
        columns = list(zip(*full, strict=True))[:_SNIFFED_CELLS]
        useful = [_mostly(c, _is_value) for c in columns]
        joined = any(_mostly(column, partial(_is_joined, separator)) for column in columns)
        aligned = separator == "\t" and len(full) < len(rows) and _is_aligned(rows)
        if any(useful) and not joined and not aligned:
            return separator
    if failure and usual_width(_sample(lines, WHITESPACE, where)) < 2:
        raise failure
    return WHITESPACE


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    """The most common number of cells in the rows that hold a number; the larger in a tie."""
    counts = Counter(len(row) for row in rows if any(map(_is_value, row)))
    counts = counts or Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def list_items(cell: str) -> list[str]:
    """The items of a cell such as "[0.5, 1]", or none if it is no list of numbers."""
    match = _LIST.fullmatch(cell)
    items = match[1].replace(",", " ").split() if match else []
    return items if len(items) > 1 and is_number(items[0]) else []


def _is_value(cell: str) -> bool:
    return bool(cell.strip()) and (is_number(cell) or bool(list_items(cell)))


def _quoted(line: str, following: Iterator[str], separator: str, where: str) -> list[str]:
    source = itertools.chain([f"{line}\n"], following)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return next(reader)
    except csv.Error as error:
        if reader.line_num == 1 and "expected after" in str(error):
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        raise InputError(f"{where}: a quote opens here and does not close ({error})") from None


def _sample(lines: Sequence[str], separator: str, where: object) -> list[list[str]]:
    found = (record.cells for record in records(lines, separator, where) if not record.comment)
    return list(itertools.islice(found, _SNIFFED_RECORDS))


def _mostly(column: Sequence[str], test: Callable[[str], bool]) -> bool:
    filled = [cell for cell in column if cell.strip()]
    return bool(filled) and 2 * sum(map(test, filled)) >= len(filled)


def _is_joined(separator: str, cell: str) -> bool:
    """Whether a cell is several numbers. Only among semicolons is 1 234 taken for one."""
    if is_number(cell) and (separator == ";" or "," in cell or " " not in cell.strip()):
        return False
    pieces = re.split(r"[\s;|]+|,\s*", cell.strip(), maxsplit=_SNIFFED_CELLS)[:_SNIFFED_CELLS]
    return len(pieces) > 1 and all(map(is_number, pieces))


def _is_aligned(rows: Sequence[Sequence[str]]) -> bool:
    """Whether tabs are repeated to line the columns up."""
    values = [row for row in rows if any(map(_is_value, row))]
    filled = {sum(bool(cell.strip()) for cell in row) for row in values}
    plain = all(len(cell.split()) < 2 for row in values for cell in row)
    return plain and len(filled) == 1 and len(set(map(len, values))) > 1


def _may_be_one_column(rows: Sequence[Sequence[str]], decimal: str | None, where: object) -> bool:
    """Whether 1,5 on each line is one number. It is two, unless something says otherwise."""
    body = [",".join(row) for row in rows if any(map(_is_value, row))]
    if not all(re.fullmatch(r"\s*-?[0-9]+(,[0-9]+)?\s*", line) for line in body):
        return False
    if decimal is None and (odd := [line for line in body if re.search(",0[0-9]", line)]):
        raise InputError(
            f"{where}: {odd[0].strip()} may be one number or two; "
            "pass --decimal comma for one, or --decimal point for two"
        )
    return decimal == ","
