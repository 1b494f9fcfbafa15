"""Ids in text: one a line, a column of a table, or a JSON list."""

import csv
import itertools
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from re_dist.errors import InputError, Place, located
from re_dist.io.formats.cells import INTEGER, exact_integers
from re_dist.io.formats.part import guarded, read_whole
from re_dist.io.formats.text.decoding import decode_lines
from re_dist.io.ids.columns import id_column, names_ids
from re_dist.io.ids.values import Locate, from_python, no_id
from re_dist.io.storage import Location

_FLOAT = re.compile(r"-?(0|[1-9][0-9]*)\.[0-9]+(e\+[0-9]{2})?")
_SAVED_BY_NUMPY = r"^-?[0-9]\.[0-9]{18}e\+[0-9]{2}$"
_TABLE_FILE = re.compile(r"\.[ct]sv(\.\w+)?$", re.IGNORECASE)
_TOTAL = re.compile(r"(grand |sub)?totals?(\W+[0-9].*|:)?", re.IGNORECASE)
_TITLE_LINES = 4  # that may lie above a header; more notice longer titles, and refuse more lists
_SAMPLE_LINES = 1000  # that a first line is compared with; more mistake fewer ids for a header


@dataclass(frozen=True)
class TextIds:
    """Ids as they were written, with their `lines`, below a `header` if there is one."""

    file: Location
    cells: pa.Array
    lines: np.ndarray
    header: str | None = None
    header_may_be_id: bool = False

    def locate(self, place: int) -> str:
        return Place(self.file, line=self.lines[place])

    def below_first(self) -> "TextIds":
        return TextIds(self.file, self.cells[1:], self.lines[1:], self.cells[0].as_py())

    def first_stands_out(self) -> bool:
        """Whether the first line is a word, or pandas' 0, and unlike every line after it."""
        first, *rest = self.cells[:_SAMPLE_LINES].to_pylist()
        named = _look(first) == "word" or first == "0"
        return self.header is None and named and _look(first) not in map(_look, rest)

    def typed(self) -> pa.Array:
        """Integers only where nothing is lost by it: 007 and 1e5 stay text."""
        if pc.all(pc.match_substring_regex(self.cells, _SAVED_BY_NUMPY)).as_py():
            with suppress(InputError):
                return as_integers(self.cells, self.locate)
        return self.cells if (exact := exact_integers(self.cells)) is None else exact


def read_text(file: Location, column: str | None) -> TextIds | pa.Array:
    """JSON has types of its own, so it gives an array."""
    lines, is_utf8 = guarded(file, lambda: decode_lines(read_whole(file)))
    with located(file):
        found = _from_lines(file, lines, column)
    cells = found.cells if isinstance(found, TextIds) else found.cast(pa.string())
    if not is_utf8 and (place := pc.index(pc.string_is_ascii(cells), False).as_py()) >= 0:
        where = found.locate(place) if isinstance(found, TextIds) else Place(file, f"item {place}")
        raise InputError(
            "its id is not ASCII, and the file is not UTF-8", "save it as that", at=where
        )
    if isinstance(found, TextIds) and _TABLE_FILE.search(file.name):
        _refuse_title_and_total(found)
    return found


def _refuse_title_and_total(found: TextIds) -> None:
    """A spreadsheet's report has lines that are no ids."""
    cells, faults = found.cells, {}
    for place, cell in enumerate(cells[: _TITLE_LINES + 1].to_pylist()):
        heads = any(names_ids(name) and "key" not in name for name in re.split("[\t,;]", cell))
        if place and heads and found.header is None:
            faults[place] = "a header below a title", "delete the lines above it"
    if len(cells) > 1 and _TOTAL.fullmatch(cells[-1].as_py()):
        faults[len(cells) - 1] = "a total", "delete that line"
    for place, (what, remedy) in faults.items():
        raise InputError(
            f"{cells[place].as_py()!r} may be an id or {what}",
            remedy,
            "save the ids alone, one a line, in a .txt file",
            at=found.locate(place),
        )


def _from_lines(file: Location, lines: list[str], column: str | None) -> TextIds | pa.Array:
    _blank_remarks(lines)
    first = next((line for line in lines if line.strip()), "").strip()
    if first.startswith("[") and (listed := _json_list(lines)) is not None:
        return from_python(listed, file)
    if first.startswith(("[", "{")) and ".json" in file.name.lower():
        raise InputError("is not a JSON list of ids", "save one id a line")
    if stated := re.fullmatch(r"sep=(.)", first):  # Excel's
        lines[lines.index(next(filter(str.strip, lines)))] = ""
    separator = stated[1] if stated else _separator(file, first, column)
    if separator:
        return _from_table(file, lines, separator, column)
    numbers = [number for number, line in enumerate(lines, 1) if line.strip()]
    cells = pa.array((_unquoted(lines[number - 1]) for number in numbers), pa.string())
    found = TextIds(file, cells, np.array(numbers, np.int64))
    if column is not None:
        id_column([cells[0].as_py()] if numbers else [], column)
    if numbers and (column is not None or names_ids(cells[0].as_py())):
        named = (column or "").casefold() == cells[0].as_py().casefold()
        found = replace(found.below_first(), header_may_be_id=not named and "#" not in first)
    if (place := pc.index(found.cells, "").as_py()) >= 0:
        raise no_id(found.locate(place))
    return found


def as_integers(cells: pa.Array, locate: Locate) -> pa.Array:
    """Strings as int64. 12.0 is 12, but a spreadsheet's 1.23E+11 has lost digits."""
    if (exact := exact_integers(cells)) is not None:
        return exact
    numbers = list(map(_integer, cells.to_pylist()))
    if None in numbers:
        place = numbers.index(None)
        raise InputError(
            f"holds {cells[place].as_py()!r}, and the index's ids are integers",
            "write each one in plain digits, one a line",
            at=locate(place),
        )
    return pa.array(numbers, pa.int64())


def _integer(cell: str) -> int | None:
    if re.fullmatch(INTEGER, cell):
        return int(cell) if -(2**63) <= int(cell) < 2**63 else None
    if not _FLOAT.fullmatch(cell):
        return None
    value = Decimal(cell)
    every_digit = int(value.as_tuple().exponent) <= 0
    return int(value) if every_digit and value == int(value) and abs(value) < 2**53 else None


def _look(cell: str) -> str:
    if re.fullmatch(r"-?[0-9]+", cell):
        return "number"
    return "word" if re.fullmatch(r"(# ?)?[^\W\d]+( [^\W\d]+)*", cell) else "mixed"


def _blank_remarks(lines: list[str]) -> None:
    """Comments above the list, and a Markdown fence around it. #7 is an id, and # id a header."""
    for number, line in enumerate(lines):
        if line.startswith("```") or (line.startswith("# ") and not names_ids(line)):
            lines[number] = ""
        elif line.strip():
            break
    while lines and lines[-1].strip() in ("", "```"):
        lines.pop()


def _json_list(lines: Sequence[str]) -> list[object] | None:
    try:
        return json.loads("\n".join(lines))
    except (ValueError, RecursionError):
        return None


def _separator(file: Location, first: str, column: str | None) -> str | None:
    """None for one id a line, which may then hold commas, unless the file is called a table."""
    called_table = _TABLE_FILE.search(file.name)
    for separator in "\t,;|":
        cells = next(csv.reader([first[: csv.field_size_limit()]], delimiter=separator), [])
        if len(cells) < 2 or first == column:
            continue
        certain = separator == "\t" or (called_table and separator != "|")
        if certain or column is not None or any(map(names_ids, cells)):
            return separator
    return None


def _from_table(
    file: Location, lines: Sequence[str], separator: str, column: str | None
) -> TextIds:
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    filled = (row for row in reader if any(map(str.strip, row)))
    cells, numbers = [], []
    try:
        head = [name.strip() for name in next(filled, [])]
        place, top = id_column(head, column), reader.line_num
        # A column that was chosen by its position, or as the only one, may have no name.
        named = head[place] == column or any(map(names_ids, head)) or not head[0]
        for row in itertools.chain([] if named else [head], filled):
            number = top if row is head else reader.line_num
            if place >= len(row) or not row[place].strip():
                raise no_id(Place(file, line=number))
            cells.append(row[place].strip())
            numbers.append(number)
    except csv.Error as error:
        raise InputError(f"cannot be read ({error})", line=reader.line_num) from None
    header = head[place] if named else None
    # As in "car keys,3", whose other cell is no name.
    unsure = named and header != column and bool(head[0]) and any(c[:1].isdigit() for c in head)
    return TextIds(file, pa.array(cells, pa.string()), np.array(numbers, np.int64), header, unsure)


def _unquoted(line: str) -> str:
    cell = line.strip()
    if len(cell) > 1 and cell[0] == cell[-1] == '"':
        return cell[1:-1].replace('""', '"')
    return cell
