"""CSV, TSV and whitespace text as a `Part`."""

import re

import numpy as np
import pyarrow as pa

from re_dist.io.formats.loaded import Content, LoadedPart
from re_dist.io.formats.part import Selection
from re_dist.io.formats.text import read_table
from re_dist.io.formats.text.layout import NoRows
from re_dist.io.storage import Entry

_INTEGER = re.compile(r"\s*(0|-?[1-9][0-9]{0,18})\s*")


class TextPart(LoadedPart):
    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        self._selection = selection
        try:
            self._measure()
        except NoRows:
            self.n = self.d = 0

    def locate(self, row: int) -> str:
        run = np.searchsorted(self._runs, row, side="right") - 1
        return f"{self.file.location}, line {row + self._lines_above[run]}"

    def _load(self) -> Content:
        selection, location = self._selection, self.file.location
        table = read_table(location, header=selection.header, decimal=selection.decimal)
        if selection.order and selection.header is None and not table.has_header:
            # A header of numbers, which only the first file's could tell from a row.
            first = tuple(f"{value:g}" for value in table.values[0] if not np.isnan(value))
            if first == selection.order:
                table = read_table(location, header=True, decimal=selection.decimal)
        # Runs of consecutive lines are few, so they can travel with the part.
        above = table.lines - np.arange(len(table.lines))
        self._lines_above, self._runs = np.unique(above, return_index=True)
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
        values, faults = table.vectors(choice.vectors)
        if values.shape[1] == len(choice.vectors):
            gaps = np.isnan(values)
            for row in np.flatnonzero(gaps.any(axis=1)).tolist():
                name = table.names[choice.vectors[gaps[row].argmax()]]
                faults.setdefault(row, f"column {name} is empty or NaN")
        return Content(values, faults, ids)


def _as_ids(cells: list[str]) -> pa.Array:
    """Integers only where nothing is lost by it: 007 stays text."""
    given = [cell if cell.strip() else None for cell in cells]
    if all(
        _INTEGER.fullmatch(cell) and -(2**63) <= int(cell) < 2**63 for cell in filter(None, given)
    ):
        return pa.array([cell and int(cell) for cell in given], pa.int64())
    return pa.array(given, pa.string())
