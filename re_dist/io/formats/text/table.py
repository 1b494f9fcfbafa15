"""`read_table`: a text file's numbers, with the place and cause of each fault."""

from __future__ import annotations

import itertools
import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from re_dist.errors import InputError
from re_dist.io.formats.columns import SAMPLE_ROWS, Choice, Kind, choose_columns
from re_dist.io.formats.part import Selection, check_loadable, guarded, read_whole
from re_dist.io.formats.text.decoding import decode_lines
from re_dist.io.formats.text.layout import NoRows, find_layout, fits
from re_dist.io.formats.text.numbers import Spelling, is_missing
from re_dist.io.formats.text.records import Record, list_items
from re_dist.io.rows import Faults
from re_dist.io.storage import Location

_BATCH_CELLS = 1 << 14  # parsed at once; more are quicker, until one odd cell slows them all
_SUMMARY = re.compile(r"\s*(grand )?(totals?|sum|mean|average):?\s*", re.IGNORECASE)


def read_table(
    source: str | os.PathLike[str] | Location,
    *,
    header: bool | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a table from a path or URI; `Table.matrix` gives its numbers.

    The packing, encoding, separator, decimal mark, title, comments, header and a leading count
    of rows are all found from the content. `header` and `decimal` ("." or ",") settle what the
    file leaves open.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'the decimal mark must be "." or ",", not {decimal!r}')
    location = Location.parse(source)
    return guarded(location, lambda: Table(location, read_whole(location), header, decimal))


class Table:
    """The rows of a text file.

    `names` is the header, or "1", "2", … if there is none; `kinds` says which columns hold
    numbers. `values` is (rows, columns) float64, with NaN where a cell holds no number.
    `lines` is each row's line in the file, from 1.
    """

    def __init__(
        self, where: object, data: bytes, header: bool | None, decimal: str | None
    ) -> None:
        self.where = where
        self._text, self._known_encoding = decode_lines(data, where)
        self._layout = layout = find_layout(self._text, header, decimal, where)
        self.has_header = layout.names is not None
        self.names = layout.names or tuple(str(j + 1) for j in range(len(layout.kinds)))
        self.kinds: list[Kind] = list(layout.kinds)
        self.notes = layout.notes
        self._ragged: Faults = {}
        self._not_numbers: dict[int, dict[int, str]] = {}
        self._count_lines = int(self._begins_with_count())
        self._parse()

    def matrix(self, columns: str | Sequence[int] | None = None) -> np.ndarray:
        """Columns as (rows, d) float64. NaN and infinity stay; other faults raise InputError.

        `columns` is positions from 0, or names and ranges as for --column. By default they are
        those that `choose` finds, so that ids, labels and text are left out with a warning.
        """
        if columns is None or isinstance(columns, str):
            choice = self.choose(Selection(columns))
            for note in choice.notes:
                warnings.warn(f"{self.where}: {note}", stacklevel=2)
            columns = choice.vectors
        values, faults = self.vectors(columns)
        if faults:
            raise InputError(f"{self.locate(min(faults))}: {faults[min(faults)]}")
        return values

    def choose(self, selection: Selection) -> Choice:
        """The columns of the vectors. One that seems to number the rows is refused."""
        choice = choose_columns(
            self.names, self.kinds, lambda j: self.values[:, j], selection, self.where
        )
        if choice.doubt:
            raise InputError(choice.doubt)
        return Choice(choice.vectors, choice.ids, self.notes + choice.notes)

    def vectors(self, columns: Sequence[int]) -> tuple[np.ndarray, Faults]:
        """These columns, and the rows that are ragged or hold something else in them."""
        if self.kinds[columns[0]] == "list":
            values, faults = self._lists(columns[0])
            return values, faults | self._ragged
        faults = {
            row: _no_number(cell, self.names[j], self._layout.spelling)
            for j in reversed(columns)
            for row, cell in self._not_numbers.get(j, {}).items()
        }
        everything = list(columns) == list(range(len(self.names)))
        values = self.values if everything else self.values.take(columns, axis=1)
        return values, faults | self._ragged

    def cells(self, column: int) -> list[str]:
        """A column as it is written; "" where a row is too short."""
        found = ["".join(record.cells[column : column + 1]) for record in self._rows()]
        for row, cell in enumerate(() if self._known_encoding else found):
            if not cell.isascii():
                raise InputError(
                    f"{self.locate(row)}: is not UTF-8, so the letters in column "
                    f"{self.names[column]} are uncertain; save the file as UTF-8"
                )
        return found

    def locate(self, row: int) -> str:
        return f"{self.where}, line {self.lines[row]}"

    def _rows(self) -> itertools.islice[Record]:
        return itertools.islice(self._layout.rows(self._text, self.where), self._count_lines, None)

    def _begins_with_count(self) -> bool:
        """Point clouds begin with the number of rows, and word vectors with that and d."""
        rows = self._layout.rows(self._text, self.where)
        first, width = next(rows), len(self.names)
        cells = [cell.strip() for cell in first.cells if cell.strip()]
        if not 0 < len(cells) <= 2 or not all(re.fullmatch("[0-9]{1,18}", c) for c in cells):
            return False
        if len(cells) == 2 and int(cells[1]) != self.kinds.count("number"):
            return False
        if width == 1 or (len(cells) == width and int(cells[0]) < 16):
            return False
        claimed, held = int(cells[0]), sum(1 for _ in rows)
        if claimed != held and len(first.cells) < width:
            raise InputError(
                f"{self.where}, line {first.line}: is a row that is too short, or a count of "
                f"{claimed:,} rows where {held:,} follow; mend the line, or copy the file again"
            )
        if claimed == held and len(cells) == width:
            self.notes += (f"line {first.line} is taken for the table's size, and skipped",)
        return claimed == held

    def _parse(self) -> None:
        width, rows = len(self.names), self._rows()
        numeric = [j for j, kind in enumerate(self.kinds) if kind == "number"]
        # A row with too few cells takes no room in the file, but a whole row here.
        most = 8 * sum(map(len, self._text)) + (1 << 20)
        blocks, lines = [np.empty((0, width))], list[int]()
        last = None
        while batch := list(itertools.islice(rows, 1 + _BATCH_CELLS // width)):
            if (len(lines) + len(batch)) * width > most:
                raise InputError(f"{self.where}: most rows are far shorter than the first ones")
            flat: list[str] = []
            for row, (_, cells, _) in enumerate(batch, len(lines)):
                if not fits(cells, width):
                    self._ragged[row] = f"has {len(cells)} values, and most rows have {width}"
                    cells = ["nan"] * width
                flat += cells if len(numeric) == len(cells) else [cells[j] for j in numeric]
            block = np.full((len(batch), width), np.nan)
            block[:, numeric] = self._numbers(flat, numeric, len(lines)).reshape(len(batch), -1)
            blocks.append(block)
            lines += [record.line for record in batch]
            last = batch[-1]
        if last is None:
            raise NoRows(f"{self.where}: holds no rows")
        self.values, self.lines = np.concatenate(blocks), np.array(lines, np.int64)
        if len(lines) > 1 and _SUMMARY.fullmatch(last.cells[0]) and self._sums_up(numeric):
            self._ragged[len(lines) - 1] = f"is the {last.cells[0].strip()} of the rows above"
        for j in np.flatnonzero(np.isnan(self.values[0])).tolist():
            unnamed = not self.has_header or not self.names[j]
            empty = j in numeric and unnamed and np.isnan(self.values[:, j]).all()
            if empty and not "".join(self.cells(j)).strip():
                self.kinds[j] = "other"

    def _sums_up(self, columns: list[int]) -> bool:
        above, last = self.values[:-1, columns], self.values[-1, columns]
        with np.errstate(all="ignore"):
            summaries = (above.sum(axis=0), above.mean(axis=0))
            return any(np.isclose(each, last, rtol=0.01).mean() > 0.5 for each in summaries)

    def _numbers(self, flat: list[str], columns: list[int], first_row: int) -> np.ndarray:
        spelling = self._layout.spelling
        if (values := spelling.parse_plain(flat)) is not None:
            return values
        values = np.empty(len(flat))
        for at, cell in enumerate(flat):
            value = spelling.parse(cell)
            values[at] = math.nan if value is None else value
            if value is None:
                row, place = divmod(at, len(columns))
                self._not_numbers.setdefault(columns[place], {})[first_row + row] = cell
        return values

    def _lists(self, column: int) -> tuple[np.ndarray, Faults]:
        cells, spelling = self.cells(column), Spelling()
        lengths = Counter(filter(None, (len(list_items(cell)) for cell in cells[:SAMPLE_ROWS])))
        d = max(lengths, key=lengths.__getitem__, default=1)
        check_loadable(len(cells) * d * 8, self.where)
        values, faults = np.full((len(cells), d), np.nan), Faults()
        for row, cell in enumerate(cells):
            items = list_items(cell)
            if is_missing(cell):
                faults[row] = "is null"
            elif "..." in items:
                faults[row] = "was shortened with '...' when it was saved"
            elif len(items) != d:
                faults[row] = f"has {len(items)} values, and most rows have {d}"
            elif (plain := spelling.parse_plain(items)) is not None:
                values[row] = plain
            elif odd := [item for item in items if spelling.parse(item) is None]:
                faults[row] = _no_number(odd[0], self.names[column], spelling)
            else:
                values[row] = [spelling.parse(item) for item in items]
        return values, faults


def _no_number(cell: str, column: str, spelling: Spelling) -> str:
    other_mark = re.fullmatch(r"\s*[+-]?[0-9]+[.,][0-9]+\s*", cell)
    hint = f" with the decimal mark {spelling.mark!r} (see --decimal)" if other_mark else ""
    return f"{cell.strip()[:40]!r} in column {column} is not a number{hint}"
