"""CSV, TSV and whitespace text as a `Part`."""

from __future__ import annotations

import re

import pyarrow as pa

from re_dist.io.formats.loaded import Content, LoadedPart
from re_dist.io.formats.part import Selection
from re_dist.io.storage import Entry
from re_dist.io.text import read_table

_INTEGER = re.compile(r"\s*(0|-?[1-9][0-9]{0,18})\s*")


class TextPart(LoadedPart):
    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        self._selection = selection
        self._measure()

    def locate(self, row: int) -> str:
        lines = self._reading(self._content).lines
        assert lines is not None
        return f"{self.file.location}, line {lines[row]}"

    def _load(self) -> Content:
        selection = self._selection
        table = read_table(self.file.location, header=selection.header, decimal=selection.decimal)
        choice = table.choose(selection)
        self.notes, ids = choice.notes, None
        words = {"number": "numbers", "list": "lists", "other": "text"}
        pairs = zip(table.names, table.kinds, strict=True)
        self.available = tuple(f"{name}: {words[kind]}" for name, kind in pairs)
        if table.has_header:
            self.columns = tuple(table.names[j] for j in choice.vectors)
        if choice.ids is not None:
            ids = _as_ids(table.cells(choice.ids))
            self.id_column, self.text_ids = table.names[choice.ids], ids.type != pa.int64()
        return Content(*table.vectors(choice.vectors), ids, table.lines)


def _as_ids(cells: list[str]) -> pa.Array:
    """Integers only where nothing is lost by it: 007 stays text."""
    given = [cell if cell.strip() else None for cell in cells]
    if all(
        _INTEGER.fullmatch(cell) and -(2**63) <= int(cell) < 2**63 for cell in filter(None, given)
    ):
        return pa.array([cell and int(cell) for cell in given], pa.int64())
    return pa.array(given, pa.string())
