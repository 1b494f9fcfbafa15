"""A JSON document: a list of records, or an object that holds one."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from re_dist.errors import InputError
from re_dist.io.formats.json import records
from re_dist.io.formats.json.shapes import records_of
from re_dist.io.formats.labels import SAMPLE_ROWS
from re_dist.io.formats.loaded import Content, LoadedPart
from re_dist.io.formats.part import MAX_NESTING, Selection, check_loadable
from re_dist.io.formats.streams import content_of
from re_dist.io.formats.text.decoding import decode, unmarked
from re_dist.io.rows import matrix_shape
from re_dist.io.storage import Entry

MAX_DOCUMENT_BYTES = 500 * 10**6
"""Python's objects take about five times as much."""

_SAMPLE_CHARACTERS = 1 << 20  # that choose the columns; more are surer, and slower
_BLANK = re.compile(r"\s*")


class JsonPart(LoadedPart):
    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        self._selection = selection
        self._measure()

    def _load(self) -> Content:
        text = self._text()
        values = list(_values(text))
        rows, selection = records_of(values[0] if len(values) == 1 else values, self._selection)
        if not rows:
            return Content(np.empty((0, 0)))
        count = min(SAMPLE_ROWS, 1 + len(rows) * _SAMPLE_CHARACTERS // len(text))
        # The first records may have no vectors yet.
        later = [*rows[count :: 1 + len(rows) // 16], max(rows, key=_fields)]
        found, _ = records.find_vectors(self, rows[:count] + later * (count < len(rows)), selection)
        if not found.d:
            raise InputError("every vector is null or empty")
        n, d = matrix_shape((len(rows), found.d), self.file.location)
        check_loadable(n * d * 8)
        content = records.read_vectors(rows, found)
        return replace(content, ids=found.id_name and records.read_ids(rows, found, self.locate))

    def _text(self) -> str:
        data = bytearray()
        for piece in content_of(self._stream()):
            data += piece
            if max(len(data), self.file.size) > MAX_DOCUMENT_BYTES:
                raise InputError(
                    f"is a JSON document of over {MAX_DOCUMENT_BYTES / 1e6:g} MB, the limit",
                    "save it as JSON Lines",
                )
        return decode(unmarked(bytes(data)))[0]


def _fields(record: Any) -> int:
    return len(record) if isinstance(record, dict) else 0


def _values(text: str) -> Iterator[Any]:
    """jq writes several, one after another."""
    decoder, at = json.JSONDecoder(strict=False), 0
    while (blank := _BLANK.match(text, at)) and blank.end() < len(text):
        try:
            value, at = decoder.raw_decode(text, blank.end())
        except RecursionError:
            raise InputError(f"is nested over {MAX_NESTING} deep, the limit") from None
        except json.JSONDecodeError as error:
            raise InputError(
                f"is cut off, or is not JSON ({error.msg} at character {error.colno:,})",
                "copy or write it again",
                line=error.lineno,
                kind="damaged",
            ) from None
        yield value
