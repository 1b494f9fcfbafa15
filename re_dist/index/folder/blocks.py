"""Fast scan's interleaved blocks of 4-bit codes, to and from one code a row."""

from collections.abc import Callable
from typing import Any

import faiss
import numpy as np


class Blocks:
    """A block holds `rows` codes in `size` bytes. Without fast scan it is one code, as it is."""

    def __init__(self, code_size: int, core: Any = None) -> None:
        """Only fast scan needs the `core`."""
        fast = isinstance(core, faiss.IndexFastScan | faiss.IndexIVFFastScan)
        self._packer = core.get_CodePacker() if fast else None
        self.code_size = code_size
        self.rows: int = core.bbs if fast else 1
        self.size = self.rows * self.code_size

    def bytes_for(self, rows: Any) -> Any:
        return -(-rows // self.rows) * self.size

    def pack(self, codes: np.ndarray) -> np.ndarray:
        """The bytes of (n, code_size) codes. The slots that a last block has left are zero."""
        if self._packer is None:
            return codes.reshape(-1)
        whole = np.zeros(self.bytes_for(len(codes)), np.uint8)
        whole[: codes.size] = codes.reshape(-1)
        return self._convert(self._packer.pack_all, whole)

    def unpack(self, blocks: np.ndarray, rows: int) -> np.ndarray:
        if self._packer is not None:
            blocks = self._convert(self._packer.unpack_all, blocks)
        return blocks.reshape(-1, self.code_size)[:rows]

    def _convert(self, one: Callable[[Any, Any], None], source: np.ndarray) -> np.ndarray:
        target = np.zeros_like(source)
        for at in range(0, len(source), self.size):
            one(faiss.swig_ptr(source[at:]), faiss.swig_ptr(target[at:]))
        return target
