"""Writing an index file without holding its rows.

FAISS writes only what is in memory. So it writes the trained index with a mark in the place of
each array that grows with the rows. Every list's size is known by then, so the marks become gaps
of the right size, and codes, ids and vectors are put straight into their places.
"""

import struct
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, Self

import faiss
import numpy as np

from re_dist.index.blocks import Blocks
from re_dist.index.layers import Layers
from re_dist.index.model import Encoded

INDEX = "index.faiss"
LISTS = "index.ivfdata"

_CODES, _VECTORS, _IDS = (name.ljust(16).encode() for name in ("codes", "vectors", "ids"))
_NO_LISTS = b"il00"
_NO_CODE_SIZE = 2**64 - 1


class IndexWriter:
    """Writes `empty`, which it spoils, as an index with `sizes` rows in its lists.

    Given a `lists` path, the inverted lists go there, as FAISS's OnDiskInvertedLists.
    """

    def __init__(self, empty: Any, sizes: np.ndarray, path: Path, lists: Path | None) -> None:
        self._layers = layers = Layers(empty)
        self._blocks = Blocks(layers.core)
        self._sizes = sizes
        self._filled = np.zeros_like(sizes)
        self._ids_at: np.ndarray | None = None
        self._arrays_at: dict[bytes, int] = {}
        self._rows = 0
        with ExitStack() as files:
            self._file = files.enter_context(open(path, "w+b"))
            self._lists = files.enter_context(open(lists, "w+b")) if lists else self._file
            self._lay_out(int(sizes.sum()))
            self._files = files.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *failure: object) -> None:
        self._files.close()
        assert kind is not None or np.array_equal(self._filled, self._sizes)

    def add(self, part: Encoded) -> None:
        """The next rows."""
        lists, count = part.lists, len(part.ids)
        inner = part.ids
        if self._layers.vectors is not None:  # refining finds a vector by its position
            inner = np.arange(self._rows, self._rows + count, dtype=np.int64)
        order = np.argsort(lists, kind="stable")
        found, starts = np.unique(lists[order], return_index=True)
        for number, picks in zip(found.tolist(), np.split(order, starts[1:]), strict=True):
            self.add_entries(number, inner[picks], part.codes[picks])
        self.add_rows(part.ids, part.vectors)

    def add_entries(self, number: int, ids: np.ndarray, codes: np.ndarray) -> None:
        """Append to one list."""
        filled, blocks = int(self._filled[number]), self._blocks
        whole, skip = divmod(filled, blocks.rows)
        at, data = self._codes_at[number] + whole * blocks.size, blocks.pack(codes, skip)
        if skip:
            self._lists.seek(at)
            data[: blocks.size] |= np.frombuffer(self._lists.read(blocks.size), np.uint8)
        _put(self._lists, at, data)
        if self._ids_at is not None:
            _put(self._lists, self._ids_at[number] + 8 * filled, ids)
        self._filled[number] += len(codes)

    def add_rows(self, ids: np.ndarray, vectors: np.ndarray | None) -> None:
        """Append to what the index keeps by position."""
        for mark, values in ((_IDS, ids), (_VECTORS, vectors)):
            if mark in self._arrays_at and values is not None:
                _put(self._file, self._arrays_at[mark] + self._rows * values[0].nbytes, values)
        self._rows += len(ids)

    def _lay_out(self, n: int) -> None:
        file = self._file
        # An array's count of elements, which comes before it, and an element's bytes.
        arrays = {_CODES: (self._blocks.bytes_for(n), 1), _IDS: (n, 8)}
        if (vectors := self._layers.vectors) is not None:
            width = 4 if isinstance(vectors, faiss.IndexFlat) else 1
            arrays[_VECTORS] = n * vectors.code_size // width, width
        for chunk in self._marked(n):
            if chunk == _NO_LISTS:
                self._lay_out_lists()
            elif chunk in arrays:
                count, width = arrays[chunk]
                file.seek(-8, 1)
                file.write(_sizes(count))
                self._arrays_at[chunk] = file.tell()
                file.seek(count * width, 1)
            else:
                file.write(chunk)
        file.truncate()
        if not self._layers.has_lists:
            self._codes_at = np.array([self._arrays_at[_CODES]])

    def _marked(self, n: int) -> list[bytes]:
        """The fields that FAISS writes, one by one, for an index that claims `n` rows."""
        layers, core = self._layers, self._layers.core
        for layer in layers.nested:
            layer.ntotal = n
        if layers.has_lists:
            core.replace_invlists(None, False)
        else:
            _mark(core.codes, _CODES)
            if self._blocks.rows > 1:
                core.ntotal2 = self._blocks.bytes_for(n) // core.code_size
        if layers.vectors is not None:
            layers.vectors.ntotal = n
            _mark(layers.vectors.codes, _VECTORS)
        if layers.id_map is not None:
            faiss.copy_array_to_vector(np.frombuffer(_IDS, np.int64), layers.id_map)
        chunks: list[bytes] = []
        sink = faiss.PyCallbackIOWriter(chunks.append)  # type: ignore[attr-defined]
        faiss.write_index(layers.index, sink)
        return chunks

    def _lay_out_lists(self) -> None:
        """One of FAISS's three records of inverted lists: "ilbl", "ilar" or "ilod"."""
        file, sizes, blocks = self._file, self._sizes, self._blocks
        lengths = blocks.bytes_for(sizes)
        if blocks.rows > 1:
            file.write(b"ilbl" + _sizes(len(sizes), _NO_CODE_SIZE, blocks.rows, blocks.size))
            places = []
            for size, length in zip(sizes.tolist(), lengths.tolist(), strict=True):
                for count, width in ((size, 8), (length, 1)):
                    file.write(_sizes(count))
                    places.append(file.tell())
                    file.seek(count * width, 1)
            self._ids_at, self._codes_at = np.array(places[::2]), np.array(places[1::2])
            return
        bounds = np.concatenate([[0], np.cumsum(lengths + 8 * sizes)])
        starts, total = bounds[:-1], int(bounds[-1])
        shape = _sizes(len(sizes), blocks.code_size)
        if self._lists is file:
            file.write(b"ilar" + shape + b"full" + _sizes(len(sizes)) + sizes.tobytes())
            starts = starts + file.tell()
            file.seek(total, 1)
        else:
            table = np.stack([sizes, sizes, starts], axis=1)  # size, capacity and offset
            file.write(b"ilod" + shape + _sizes(len(sizes)) + table.tobytes())
            free_slots, name = 0, LISTS.encode()
            file.write(_sizes(free_slots, len(name)) + name + _sizes(total))
        self._codes_at, self._ids_at = starts, starts + lengths


def _sizes(*values: int) -> bytes:
    return struct.pack(f"={len(values)}Q", *values)


def _mark(vector: Any, mark: bytes) -> None:
    vector.resize(len(mark))
    faiss.rev_swig_ptr(vector.data(), len(mark))[:] = np.frombuffer(mark, np.uint8)


def _put(file: BinaryIO, at: int, values: np.ndarray) -> None:
    file.seek(at)
    file.write(np.ascontiguousarray(values).data)
