"""word2vec's binary form: a line of n and d, and then for each word a space and d float32."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from re_dist.errors import InputError
from re_dist.io.formats.blocks import Block, BlockPart
from re_dist.io.formats.columns import Column, choose_columns
from re_dist.io.formats.loaded import Content
from re_dist.io.formats.part import Selection
from re_dist.io.formats.streams import Stream
from re_dist.io.rows import matrix_shape
from re_dist.io.storage import Entry

MAX_WORD_BYTES = 10_000

_HEADER = re.compile(rb"([0-9]{1,18}) ([0-9]{1,9})\r?\n")


class Word2VecPart(BlockPart):
    _is_text = False

    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        where = file.location
        with self._stream() as stream:
            header = _HEADER.match(Stream(stream, text=False).head)
        if header is None:
            raise ValueError("it does not begin with its count of words and their dimension")
        claimed, self.d = matrix_shape((int(header[1]), int(header[2])), where)
        self.dtype, self._header_size = np.dtype(np.float32), header.end()
        columns = [Column("word", "other"), Column("vector", "list", self.d)]
        choice = choose_columns(columns, lambda places: np.empty(0), selection)
        if choice.raw or choice.ids == 1:
            raise InputError("holds float32 vectors, and its only ids are the column word")
        self.columns, self.available = ("vector",), ("word: text", "vector: lists")
        self.left_out = choice.left_out
        self.id_column, self.text_ids = (None, False) if choice.ids is None else ("word", True)
        for _ in self._index_blocks():
            pass
        if self.n != claimed:
            raise ValueError(f"its header claims {claimed:,} words, and it holds {self.n:,}")

    def _split(self, data: bytes, line: int, final: bool) -> Block:
        rows, at = list[bytes](), self._header_size if line == 1 else 0
        while 0 <= (space := data.find(b" ", at, at + MAX_WORD_BYTES)) < len(data) - 4 * self.d:
            rows.append(data[at : space + 1 + 4 * self.d])
            at += len(rows[-1])
        if (final and data[at:].strip()) or len(data) - at > MAX_WORD_BYTES + 4 * self.d:
            raise ValueError(f"word {line + len(rows):,} has no whole vector")
        return Block(rows, range(len(rows)), len(data) if final else at, len(rows))

    def _vectors(self, rows: list[bytes]) -> Content:
        values = np.frombuffer(b"".join(row[-4 * self.d :] for row in rows), "<f4")
        return Content(values.reshape(len(rows), self.d))

    def _id_cells(self, rows: list[bytes], locate: Callable[[int], str]) -> pa.Array:
        """The original tool cuts long words within a letter; such bytes are kept as escapes."""
        words = (row[: -4 * self.d - 1].lstrip(b"\r\n") for row in rows)
        return pa.array([word.decode(errors="backslashreplace") for word in words], pa.string())
