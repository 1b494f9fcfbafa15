"""Excel's .xlsx. A sheet is spelt out as text, so that it follows the same rules."""

import itertools
import re
import warnings
import weakref
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import pyarrow as pa

from re_dist.errors import Arg, InputError, import_extra
from re_dist.io.formats.delimited import TextPart
from re_dist.io.formats.names import find_name, listed
from re_dist.io.formats.part import Selection, check_loadable
from re_dist.io.formats.streams import check_packing
from re_dist.io.formats.text.records import is_value
from re_dist.io.storage import Entry

_MOST_ROWS = 1 << 20  # Excel's own limit
_LOOKED_AT = 50  # rows that show whether a sheet holds numbers


class ExcelPart(TextPart):
    """A line of its text is the row of that number in the sheet."""

    def __init__(self, file: Entry, selection: Selection) -> None:
        self._sheet = None
        if named := re.fullmatch(r"'?(.+?)'?!(.*)", selection.column or ""):
            self._sheet, selection = named[1], replace(selection, column=named[2] or None)
        weakref.finalize(self, _as_text.cache_clear)
        super().__init__(file, selection)
        self.skipped += tuple(f"sheet {name}" for name in _as_text(file, self._sheet)[1])

    def _stream(self) -> pa.NativeFile:
        return pa.BufferReader(_as_text(self.file, self._sheet)[0])

    def _data(self, first: int) -> Iterator[bytes]:
        text = _as_text(self.file, self._sheet)[0]
        return (text[low:high] for low, high in itertools.pairwise(self._index[first:, 0]))


@lru_cache(maxsize=1)
def _as_text(file: Entry, name: str | None) -> tuple[bytes, list[str]]:
    """The sheet's cells with tabs between them, and the names of the other sheets."""
    openpyxl = import_extra("openpyxl", "excel")
    with file.open() as stream, warnings.catch_warnings(action="ignore"):  # of styles
        size = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        check_packing(size, file.size)
        check_loadable(size)
        sheets = openpyxl.load_workbook(stream, True, data_only=True, keep_links=False).worksheets
        sheet = _choose(sheets, name)
        lines, width = [], 0
        for cells in _rows(sheet):
            lines.append("\t".join(cells).rstrip("\t"))
            width = max(width, lines[-1].count("\t"))
            check_packing(len(lines) * width, file.size)
    text = "".join(line + "\t" * (width - line.count("\t")) + "\n" for line in lines)
    return text.encode(errors="replace"), [other.title for other in sheets if other is not sheet]


def _choose(sheets: list[Any], name: str | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if name is not None:
        if (place := find_name(name, titles)) is None:
            raise InputError(f"has no sheet {name}; it has {listed(titles)}")
        return sheets[place]

    def has_numbers(sheet: Any) -> bool:
        return any(any(map(is_value, row)) for row in itertools.islice(_rows(sheet), _LOOKED_AT))

    if len(found := list(filter(has_numbers, sheets))) > 1:
        raise InputError(
            f"several sheets hold numbers ({listed([sheet.title for sheet in found])})",
            "choose one, as in " + Arg("column", f"{found[0].title}!"),
        )
    return (found or sheets)[0]


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some writers state too small a sheet, which would cut it short
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number >= _MOST_ROWS:
            raise InputError(f"has a sheet of over {_MOST_ROWS:,} rows, Excel's limit")
        yield ["" if cell is None else _spelt(cell) for cell in row]


def _spelt(cell: Any) -> str:
    if not isinstance(cell, str):
        return str(cell)
    cell = re.sub(r"[\t\r\n]", " ", cell)
    return '"' + cell.replace('"', '""') + '"' if '"' in cell else cell
