"""What separates a table's cells."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from re_dist.errors import Arg, InputError
from re_dist.io.formats import printed
from re_dist.io.formats.names import names_vector
from re_dist.io.formats.numbers import is_number
from re_dist.io.formats.text.records import WHITESPACE, Record, is_value

Rows = Sequence[Sequence[str]]

_SNIFFED_RECORDS = 60  # that decide the separator; more see past a longer title, and are slower
_SNIFFED_CELLS = 40  # the same, across a row
_NUMBERED = r"(?=\S*[A-Za-z.])(?=\S*\d)\S++"  # a word with a number of its own: doc-7, 2.5
_LAST_VALUE = re.compile(
    rf"""( [,;|\t] [-+]?\d[\d.eE+-]*                  # after another separator,
        | (?<!:\d\d) [ :=] [-+]?\d*\.\d[\deE+-]*      # a fraction that is not seconds,
        | ((?<!\S){_NUMBERED} ([ ]\d+)? | " | ^\d+)   # or after an id, a quote or a number
          [ ] -?\d+ )$""",
    re.VERBOSE,
)
_FIRST_VALUE = re.compile(rf'[-+]?(\d[\d.eE+-]*[,;|\t]|\d*\.\d[\deE+-]* |\d+ ("|\d+$|{_NUMBERED}))')


class _Sample(NamedTuple):
    """The first `rows` as one separator cuts them. `full` rows and `names` have the usual width."""

    rows: Rows
    full: Rows
    columns: Rows
    names: Rows


def find_separator(split: Callable[[str], Iterable[Record]], decimal: str | None) -> str:
    """Of those that give numbers or vectors, the first that cuts the rows most cleanly."""
    flaws, samples = {}, {}
    for separator in ("\t", ";", "|", ",", WHITESPACE):
        rows = voters(first_rows(split(separator), lambda rows, _: rows >= _SNIFFED_RECORDS))
        width = usual_width(rows)
        full = [row for row in rows if len(row) == width and any(map(is_value, row))]
        half = _SNIFFED_CELLS // 2
        columns = list(zip(*([*row[:half], *row[half:][-half:]] for row in full), strict=True))
        listed = any(re.search(r"[\])}]\s*$", row[0]) for row in full[-1:])
        if not any(mostly(column, is_value) for column in columns) or (
            width == 1 and not listed and separator != WHITESPACE
        ):
            continue
        names = [row for row in rows if len(row) == width and not any(map(is_value, row))]
        samples[separator] = _Sample(rows, full, columns, names if width > 1 else [])
        flaws[separator] = (
            any(mostly(column, _is_torn) for column in columns),
            2 * _digits(full) < _digits(rows),
            not any(width > 1 and names_vector(name) for row in names for name in row),
            not names and bool(glued(columns)),
            not names or width == 1 or separator == WHITESPACE,  # any title has spaces
        )
    best = min(flaws, key=flaws.__getitem__, default=WHITESPACE)
    if best == "," and _commas_mark_decimals(samples[best], decimal):
        return WHITESPACE
    return WHITESPACE if best == "\t" and _tabs_are_spaces(samples[best]) else best


def first_rows(records: Iterable[Record], enough: Callable[[int, int], bool]) -> list[Record]:
    """Records until there are `enough` rows and cells, not counting comments."""
    head, rows, cells = [], 0, 0
    for record in itertools.islice(records, 50 * _SNIFFED_RECORDS):
        head.append(record)
        if not record.comment or len(record.cells) > _SNIFFED_CELLS:
            rows, cells = rows + 1, cells + len(record.cells)
        if enough(rows, cells):
            break
    return head


def voters(records: Sequence[Record]) -> Rows:
    """The cells that decide a table's shape. Lines like comments count if there is little else."""
    plain = [record.cells for record in records if not record.comment]
    valued = (cells for cells in plain if any(map(is_value, cells)))
    some = list(itertools.islice(valued, 2))
    return plain if len(some) > 1 or (some and is_value(some[0][0])) else [r.cells for r in records]


def usual_width(rows: Rows) -> int:
    """The most common number of cells in the rows that hold a number; the larger in a tie."""
    counts = Counter(len(row) for row in rows if any(map(is_value, row))) or Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def mostly(column: Sequence[str], test: Callable[[str], object]) -> bool:
    filled = [cell for cell in column if cell.strip()]
    return bool(filled) and 2 * sum(bool(test(cell)) for cell in filled) >= len(filled)


def glued(columns: Rows) -> list[int]:
    """The columns that seem to hold the outermost of the values beside them: doc,0.5;0.7;0.1."""
    numbers, found = [mostly(column, is_number) for column in columns], []
    loose = [mostly(column, _is_loose) for column in columns]
    for j, column in enumerate(columns):
        if numbers[j] or not column or printed.width(column[0]) > sum(numbers):
            continue
        if (any(loose[j + 1 : j + 2]) and mostly(column, _LAST_VALUE.search)) or (
            any(loose[max(j - 1, 0) : j]) and mostly(column, _FIRST_VALUE.match)
        ):
            found.append(j)
    return found


def _is_loose(cell: str) -> bool:
    """Whether it holds numbers, with no bracket to show where they end."""
    return is_value(cell) and not re.search(r"[\[({]", cell)


def _digits(rows: Rows) -> int:
    return sum(sum(map(text.count, "0123456789")) for text in map("".join, rows))


def _is_torn(cell: str) -> bool:
    """Whether a cut went through quotes or brackets."""
    pairs = any(cell.count(left) != cell.count(right) for left, right in ("[]", "()", "{}"))
    return (pairs and not printed.width(cell)) or cell.count('"') % 2 == 1


def _tabs_are_spaces(sample: _Sample) -> bool:
    """Whether tabs only line columns up, or are mixed with spaces among unnamed values."""
    rows, full, columns, names = sample
    valued = [row for row in rows if any(map(is_value, row))]
    if len({len(" ".join(row).split()) for row in valued}) > 1:
        return False
    joined = [column for column in columns if not is_number(column[0]) and printed.width(column[0])]
    if not all(is_number(word) for column in joined for word in column[0].split()):
        return False
    fractions = all("." in "".join(column) and mostly(column, is_value) for column in columns)
    grouped = any(re.fullmatch(r"\d+( \d+)+", cell) for cell in full[0] if is_number(cell))
    mixed = len(joined) > 1 or grouped or (bool(joined) and fractions)
    named = any(len(" ".join(row).split()) != len(" ".join(full[0]).split()) for row in names)
    return len(full) < len(valued) or (mixed and not named)


def _commas_mark_decimals(sample: _Sample, decimal: str | None) -> bool:
    """As in 1,5 2,5. A line of 1,5 alone is two numbers, unless something says otherwise."""
    body = [",".join(row).strip() for row in sample.rows if any(map(is_value, row))]
    words = [word for line in body for word in line.split()[:_SNIFFED_CELLS]]
    commas = [word for word in words if "," in word]
    if all(re.fullmatch(r"-?[0-9]+(,[0-9]+)?", line) for line in body):
        ambiguous = [line for line in body if re.search(",0[0-9]", line)]
    elif 10 * sum(is_number(word) and word[-1] != "," for word in commas) < 9 * len(commas):
        return False
    elif all(re.fullmatch(r"[0-9]+,[0-9]+( +-?[0-9]+)+", line) for line in body):
        ambiguous = words[:1]  # or an id, and then values with spaces between them
    else:
        return sum(map(is_number, words)) > len(body) and (decimal == "," or not sample.names)
    if decimal is None and ambiguous:
        raise one_or_two(ambiguous[0])
    return decimal == ","


def one_or_two(cell: str) -> InputError:
    return InputError(
        f"{cell} may be one number or two",
        "write numbers as 1.5 and vectors as [1, 5]",
        "pass " + Arg("decimal", ",") + " for one, or " + Arg("decimal", ".") + " for two",
    )
