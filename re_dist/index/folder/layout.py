"""The bytes of an index file, as a sequence of pieces that can be made one by one.

FAISS writes only what is in memory. So it writes the trained index with a mark in the place of
each array that grows with the rows. Every list's size is known by then, so the marks become pieces
of known length, which the merged runs fill.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import faiss
import numpy as np

from re_dist.common.threads import spans
from re_dist.index.folder.blocks import Blocks
from re_dist.index.folder.runs import ID, WINDOW, Merged, Shape, bounds_of, rows_a_piece
from re_dist.index.folder.stored import lists_name
from re_dist.index.model.layers import Layers

_CODES, _VECTORS, _IDS = (name.ljust(16).encode() for name in ("codes", "vectors", "ids"))
_NO_LISTS = b"il00"
_NO_CODE_SIZE = 2**64 - 1
_NO_FOLDER = "read this index with faiss.IO_FLAG_ONDISK_SAME_DIR"
"""The folder that an index names for its lists, which that flag replaces with its own.

Without the flag FAISS fails and prints this, where a bare name could open another index's lists.
"""


@dataclass(frozen=True)
class WholeLists:
    """Lists of one window, with these `sizes`, whose entries begin at `start`."""

    window: int
    start: int
    sizes: np.ndarray

    def render(self, merged: Merged, blocks: Blocks) -> bytes:
        bounds = bounds_of(self.sizes).tolist()
        entries = merged.entries(self.window, self.start, self.start + bounds[-1])
        ids, codes = entries[:, :ID].copy(), entries[:, ID:].copy()
        del entries
        fields: list[Any] = []
        for span in map(slice, bounds, bounds[1:]):
            own_ids, own_codes = ids[span].reshape(-1), blocks.pack(codes[span])
            fields += _list(blocks, span.stop - span.start, [own_ids], [own_codes])
        return b"".join(fields)


@dataclass(frozen=True)
class Column:
    """The ids, or else the codes, of some rows: entries of a `window`, or else kept rows."""

    window: int | None
    start: int
    stop: int
    of_ids: bool

    def render(self, merged: Merged, blocks: Blocks) -> bytes:
        if self.window is None:
            rows = merged.kept(self.start, self.stop)
            return (rows[:, :ID] if self.of_ids else rows[:, ID:]).tobytes()
        rows = merged.entries(self.window, self.start, self.stop)
        return (rows[:, :ID] if self.of_ids else blocks.pack(rows[:, ID:])).tobytes()


Piece = WholeLists | Column


class Layout:
    """`files` has, by name, the pieces of `empty` as an index with `sizes` rows in its lists.

    It spoils `empty`. Lists that stay `on_disk` go in a second file, as OnDiskInvertedLists.
    """

    def __init__(
        self, empty: Any, shape: Shape, sizes: np.ndarray, name: str, *, on_disk: bool
    ) -> None:
        self._layers = layers = Layers(empty)
        self._shape, self._sizes, self.blocks = shape, sizes, Blocks(shape.entry - ID, layers.core)
        self.files: dict[str, list[bytes | Piece]] = {name: []}
        n, pieces = int(sizes.sum()), self.files[name]
        # An array's count of elements, which comes before it; its window; and if it is of ids.
        arrays = {
            _CODES: (self.blocks.bytes_for(n), 0, False),
            _IDS: (n, None if shape.kept else 0, True),
        }
        if (vectors := layers.vectors) is not None:
            width = 4 if isinstance(vectors, faiss.IndexFlat) else 1
            arrays[_VECTORS] = n * vectors.code_size // width, None, False
        for chunk in self._marked(n):
            if chunk == _NO_LISTS and on_disk:
                pieces.append(self._on_disk_header(f"{_NO_FOLDER}/{lists_name(name)}"))
                # FAISS cannot map an empty file.
                self.files[lists_name(name)] = list(self._lists()) if n else [bytes(ID)]
            elif chunk == _NO_LISTS:
                pieces += [self._header(), *self._lists()]
            elif chunk in arrays:
                count, window, of_ids = arrays[chunk]
                pieces[-1:] = [_sizes(count), *self._column(window, 0, n, of_ids=of_ids)]
            else:
                pieces.append(chunk)
        self.lengths = {name: sum(map(self._length, pieces)) for name, pieces in self.files.items()}

    def chunks(self, name: str, merged: Merged) -> Iterator[bytes]:
        for piece in self.files[name]:
            yield piece if isinstance(piece, bytes) else piece.render(merged, self.blocks)

    def _length(self, piece: bytes | Piece) -> int:
        blocks = self.blocks
        if isinstance(piece, bytes):
            return len(piece)
        if isinstance(piece, WholeLists):
            counts = 16 * (blocks.rows > 1)
            return int((counts + ID * piece.sizes + blocks.bytes_for(piece.sizes)).sum())
        rows = piece.stop - piece.start
        if piece.of_ids:
            return ID * rows
        return rows * (self._shape.kept - ID) if piece.window is None else blocks.bytes_for(rows)

    def _marked(self, n: int) -> list[bytes]:
        """The fields that FAISS writes, one by one, for an index that claims `n` rows."""
        layers, core = self._layers, self._layers.core
        for layer in layers.nested:
            layer.ntotal = n
        if layers.has_lists:
            core.replace_invlists(None, False)
        else:
            _mark(core.codes, _CODES)
            if self.blocks.rows > 1:
                core.ntotal2 = self.blocks.bytes_for(n) // core.code_size
        if layers.vectors is not None:
            layers.vectors.ntotal = n
            _mark(layers.vectors.codes, _VECTORS)
        if layers.id_map is not None:
            faiss.copy_array_to_vector(np.frombuffer(_IDS, np.int64), layers.id_map)
        chunks: list[bytes] = []
        sink = faiss.PyCallbackIOWriter(chunks.append)  # type: ignore[attr-defined]
        faiss.write_index(layers.index, sink)
        return chunks

    def _header(self) -> bytes:
        """Of FAISS's lists in blocks, "ilbl", or in arrays, "ilar"."""
        sizes, blocks = self._sizes, self.blocks
        if blocks.rows > 1:
            return b"ilbl" + _sizes(len(sizes), _NO_CODE_SIZE, blocks.rows, blocks.size)
        shape = _sizes(len(sizes), blocks.code_size)
        return b"ilar" + shape + b"full" + _sizes(len(sizes)) + sizes.tobytes()

    def _on_disk_header(self, name: str) -> bytes:
        sizes, free_slots = self._sizes, 0
        bounds = bounds_of(sizes * self._shape.entry)
        table = np.stack([sizes, sizes, bounds[:-1]], axis=1)  # size, capacity and offset
        head = b"ilod" + _sizes(len(sizes), self.blocks.code_size, len(sizes)) + table.tobytes()
        return head + _sizes(free_slots, len(name)) + name.encode() + _sizes(int(bounds[-1]) or ID)

    def _lists(self) -> Iterator[bytes | Piece]:
        """As many whole lists as fit in a piece, or one longer list in several."""
        sizes, bounds, first = self._sizes, bounds_of(self._sizes), 0
        while first < len(sizes):
            window, start = first // WINDOW, int(bounds[first])
            fitting = np.searchsorted(bounds, start + rows_a_piece(self._shape.entry), "right") - 1
            last = min(int(fitting), (window + 1) * WINDOW)
            if last > first:
                yield WholeLists(window, start, sizes[first:last])
            else:
                size = int(sizes[first])
                ids, codes = (self._column(window, start, size, of_ids=of) for of in (True, False))
                yield from _list(self.blocks, size, ids, codes)
            first = max(last, first + 1)

    def _column(self, window: int | None, start: int, count: int, *, of_ids: bool) -> list[Column]:
        width, block = self._shape.kept if window is None else self._shape.entry, self.blocks.rows
        cuts = spans(count, max(1, rows_a_piece(width) // block) * block)
        return [Column(window, start + cut.start, start + cut.stop, of_ids) for cut in cuts]


def _list(blocks: Blocks, size: int, ids: list[Any], codes: list[Any]) -> list[Any]:
    """One list's fields, in FAISS's order."""
    if blocks.rows == 1:
        return codes + ids
    return [_sizes(size), *ids, _sizes(blocks.bytes_for(size)), *codes]


def _sizes(*values: int) -> bytes:
    return struct.pack(f"={len(values)}Q", *values)


def _mark(vector: Any, mark: bytes) -> None:
    vector.resize(len(mark))
    faiss.rev_swig_ptr(vector.data(), len(mark))[:] = np.frombuffer(mark, np.uint8)
