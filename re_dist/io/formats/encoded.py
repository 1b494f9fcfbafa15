"""A vector's raw bytes in a cell: as they are, in base64 or hex, or as Python prints them."""

import base64
import codecs
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from re_dist.common.bfloat16 import bfloat16, widened
from re_dist.io.rows import Faults

TYPES = {
    "float16": "<f2",
    "bfloat16": "<u2",
    "float32": "<f4",
    "float64": "<f8",
    "int8": "i1",
    "uint8": "u1",
}

_SHORTEST, _LONGEST_HASH = 8, 64  # bytes; between them, a cell may as well be an id
_HEX = re.compile(r"(?:\\{1,2}x|0x|[xX]')?([0-9A-Fa-f]+)'?")
_PACKAGED = re.compile(rb"\x93NUMPY|\x80[\x02-\x05].{0,12}(numpy|torch|\]).*\.\Z", re.DOTALL)


def value_type(raw: str) -> np.dtype:
    return np.dtype(np.float32 if raw == "bfloat16" else TYPES[raw])


def likely_width(cells: Sequence[str | bytes], named: bool) -> int:
    """How many values these cells would hold as float32; 1 if they are as likely hashes; else 0."""
    coded = [cell for cell in cells if not _is_word(cell)]
    found = [data for data in map(_as_bytes, coded) if data and len(data) >= _SHORTEST]
    if 2 * len(found) < len(cells):
        return 0
    size = len(found[0])
    if 2 * sum(len(data) == size for data in found) <= len(found):
        return int(named)
    if size > _LONGEST_HASH or (size % 4 == 0 and _like_measurements(found[0] + found[-1])):
        return size // 4
    return int(named or isinstance(cells[0], bytes) or size >= 2 * _SHORTEST)


def is_encoded(cell: str) -> bool:
    return len(_as_bytes(cell) or b"") >= _SHORTEST


def parse(cells: Sequence[str | bytes | None], raw: str) -> tuple[pa.Array, Faults]:
    """Lists of little-endian `raw` values, with a null and a cause for each cell that is none."""
    dtype, pieces, faults = np.dtype(TYPES[raw]), [], Faults()
    for row, cell in enumerate(cells):
        data = _as_bytes(cell) if cell else None
        if data is None:
            faults[row] = "is neither bytes, base64 nor hex" if cell else "is null"
        elif _PACKAGED.match(data):
            faults[row] = "holds a .npy file or a pickle, not raw values; save its tobytes()"
        elif len(data) % dtype.itemsize:
            faults[row] = f"has {len(data)} bytes, which is no whole number of {raw} values"
        pieces.append(b"" if row in faults else data or b"")
    values = np.frombuffer(b"".join(pieces), dtype)
    offsets = np.cumsum([0, *map(len, pieces)], dtype=np.int64) // dtype.itemsize
    nulls = pa.array([row in faults for row in range(len(cells))], pa.bool_())
    values = widened(values.view(bfloat16())) if raw == "bfloat16" else values
    return pa.LargeListArray.from_arrays(offsets, pa.array(values), mask=nulls), faults


def _as_bytes(cell: str | bytes) -> bytes | None:
    if isinstance(cell, bytes):
        return cell
    cell = cell.strip()
    try:
        if len(cell) > 2 and cell[:2] in ("b'", 'b"') and cell[-1] == cell[1]:
            escapes = re.findall(r"\\(.)", cell)  # any other makes Python warn
            return codecs.escape_decode(cell[2:-1])[0] if set(escapes) <= set("xntr\\'") else None
        if (digits := _HEX.fullmatch(cell)) and cell.strip("A"):  # zeros are all A in base64
            return bytes.fromhex(digits[1])
        return base64.b64decode(cell, b"-_" if "-" in cell or "_" in cell else None, validate=True)
    except ValueError:
        return None


def _is_word(cell: str | bytes) -> bool:
    """Letters of one case, such as a DNA sequence, are valid base64 only by chance."""
    lettered = isinstance(cell, str) and cell.isalpha() and (cell.isupper() or cell.islower())
    return lettered and set(cell) != {"A"}


def _like_measurements(data: bytes) -> bool:
    """Random bytes, read as floats, have exponents of every size."""
    exponents = (np.frombuffer(data[: len(data) // 4 * 4], "<u4") >> 23) & 0xFF
    return bool(((exponents == 0) | ((exponents > 100) & (exponents < 145))).all())
