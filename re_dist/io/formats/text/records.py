"""From lines to records and their cells: quotes and comments."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from re_dist.io.formats import printed
from re_dist.io.formats.blocks import MAX_LINE_BYTES, Block, split_lines
from re_dist.io.formats.numbers import is_missing, is_number
from re_dist.io.formats.text.decoding import decode, unmarked

WHITESPACE = " "
MAX_COLUMNS = 100_000

_COMMENT = re.compile(r"\s*(#+|%+|//|```)|sep=.$")
_END_COMMENT = re.compile(r"(?<=[0-9])\s+#(?!\S++\s[^0-9]*+[0-9]).*")  # not a #tag before values
_LIST = r"\[[-+0-9.eE,\s]+\]"
_WORD = re.compile(rf'"((?:[^"]++|"")*+)"(?=\s|$)|({_LIST}(?=\s|$)|\S+)', re.ASCII)
_CELL = r' *"((?:[^"]++|"")*+)" *(?={0}|\Z)|( *{1} *(?={0}|\Z)|[^{0}\n\r]*+)'


class Record(NamedTuple):
    """`line` counts from 1. `comment` is the mark that begins the line, if any."""

    line: int
    cells: list[str]
    comment: str = ""


def split_records(data: bytes, separator: str, final: bool) -> Block:
    """Lines, of which those are joined that a quoted cell spans. A stray quote joins none."""
    block = split_lines(data, final)
    if separator == WHITESPACE or b'"' not in data:
        return block
    lines, end, continued = block.rows, block.length, set[int]()
    opens = re.compile(rb'(^|%b) *"' % re.escape(separator).encode())
    unpaired = [i for i, line in enumerate(lines) if line.count(b'"') % 2]
    for first, last in itertools.pairwise([*unpaired, end]):
        if first in continued:
            continue
        whole = b"".join(lines[first : last + 1])
        if (
            last == end
            and not final
            and opens.search(lines[first])
            and len(whole) < MAX_LINE_BYTES // 2
        ):
            end = first  # the cell may close in the next block
        elif last < end and _spans(lines[first : last + 1], separator):
            lines[first] = whole
            continued.update(range(first + 1, last + 1))
    starts = [i for i in range(end) if i not in continued]
    records = [lines[i] for i in starts]
    return Block(records, starts, sum(map(len, records)), end)


def records(data: bytes, separator: str) -> Iterator[Record]:
    """The records at the start of a file, without the blank ones."""
    block = split_records(data, separator, True)
    found = (
        as_record(at + 1, row, separator) for at, row in zip(block.lines, block.rows, strict=True)
    )
    return (record for record in found if record.cells)


def as_record(line: int, row: bytes, separator: str) -> Record:
    """A blank one has no cells."""
    text = decode(unmarked(row))[0].rstrip("\r\n")
    if not text.strip(f'{separator} \t\u00a0"'):
        return Record(line, [])
    marked = _COMMENT.match(text)
    cells = split_cells(text, separator)
    return Record(line, cells, marked[0] if marked and not is_missing(cells[0]) else "")


def split_cells(text: str, separator: str) -> list[str]:
    """A quote is a letter like any other, unless a pair encloses a cell. So is a list's bracket."""
    if separator == WHITESPACE:
        text = _END_COMMENT.sub("", text) if "#" in text else text
        if text.isascii() and '"' not in text and "[" not in text:
            return text.split(None, MAX_COLUMNS) or [""]
        cells = _unquoted(_WORD, text)
        if len(cells) < 2 and not text.isascii():  # only then may a wider space separate them
            cells = text.split(None, MAX_COLUMNS)
        return cells or [""]
    if '"' not in text and "[" not in text:
        return text.split(separator, MAX_COLUMNS)
    mark = re.escape(separator)
    return _unquoted(f"{mark}(?:{_CELL.format(mark, _LIST)})", separator + text)


def is_value(cell: str) -> bool:
    return bool(cell.strip()) and (is_number(cell) or printed.width(cell) > 0)


def _unquoted(cell: re.Pattern[str] | str, text: str) -> list[str]:
    found = itertools.islice(re.finditer(cell, text), MAX_COLUMNS + 1)
    return [match[2] or (match[1] or "").replace('""', '"') for match in found]


def _spans(lines: list[bytes], separator: str) -> bool:
    """Whether these lines are one record, and not rows of which two have a stray quote."""
    second = next(line for line in lines[1:] if not line.isspace())
    parts = (b"".join(lines), lines[0], second, lines[-1])
    cells, *rows = (split_cells(decode(unmarked(p))[0].rstrip("\r\n"), separator) for p in parts)
    if sum(len(re.findall(r"\r\n?|\n", cell)) for cell in cells) < len(lines) - 1:
        return False  # a line ends outside quotes
    if len(set(map(len, rows))) > 1:
        return True
    one, other = ([is_value(c) and c.count('"') % 2 == 0 for c in row] for row in rows[::2])
    return one != other or not any(one)
