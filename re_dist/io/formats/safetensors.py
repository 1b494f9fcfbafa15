"""safetensors: a JSON header, and then each tensor's bytes.

The format's own library takes a path on a disk or all of a file's bytes, and does not tell where a
tensor lies. With it, each worker would fetch a whole file from an object store to read its range.
"""

import json
import math
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.common.bfloat16 import bfloat16
from re_dist.errors import InputError
from re_dist.io.formats.named import array_ids, choose_arrays
from re_dist.io.formats.part import Part, Selection
from re_dist.io.formats.raw import RawPart, check_size
from re_dist.io.rows import Faults
from re_dist.io.storage import Entry

MAX_HEADER_BYTES = 100 * 10**6  # the format's own limit

_TYPES = {"BOOL": "?", "BF16": "<u2"} | {
    f"{kind.upper()}{8 * size}": f"<{kind}{size}"
    for kind in "fiu"
    for size in (1, 2, 4, 8)
    if (kind, size) != ("f", 1)
}


class SafetensorsPart(Part):
    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        size = int.from_bytes(file.location.read_bytes(0, 8), "little")
        if size > min(MAX_HEADER_BYTES, file.size - 8):
            raise ValueError(f"it claims a header of {size:,} bytes")
        tensors = json.loads(file.location.read_bytes(8, 8 + size))
        if not isinstance(tensors, dict):
            raise ValueError("its header is no JSON object")
        tensors.pop("__metadata__", None)
        if not all(map(_is_tensor, tensors.values())):
            raise ValueError("its header lacks a tensor's type, shape or place")
        end = max((tensor["data_offsets"][1] for tensor in tensors.values()), default=0)
        if 8 + size + end != file.size:
            raise ValueError(
                f"its header claims {8 + size + end:,} bytes, and it has {file.size:,}"
            )
        shapes = {name: tuple(tensor["shape"]) for name, tensor in tensors.items()}
        name = choose_arrays(self, shapes, set(shapes), selection)
        self._raw = _part(file, tensors[name], shapes[name], 8 + size)
        self.n, self.d = shapes[name]
        self.dtype = bfloat16() if tensors[name]["dtype"] == "BF16" else self._raw.dtype
        if self.id_column:
            if tensors[self.id_column]["dtype"][:1] not in ("I", "U"):
                raise InputError(f"{self.id_column} holds no integers, as ids must")
            self._raw_ids = _part(file, tensors[self.id_column], (self.n, 1), 8 + size)

    def _scan(self, start: int, stop: int, kept: dict[Any, Any]) -> tuple[np.ndarray, Faults]:
        block, faults = self._raw._scan(start, stop, kept)
        return block.view(self.dtype), faults

    def _ids(self, start: int, stop: int, kept: dict[Any, Any]) -> pa.Array:
        return array_ids(self._raw_ids._scan(start, stop, kept)[0])


def _is_tensor(entry: Any) -> bool:
    if not isinstance(entry, dict) or not isinstance(entry.get("dtype"), str):
        return False
    shape, place = entry.get("shape"), entry.get("data_offsets")
    if not (isinstance(shape, list) and isinstance(place, list) and len(place) == 2):
        return False
    return all(type(number) is int and number >= 0 for number in shape + place)


def _part(file: Entry, tensor: dict[str, Any], shape: tuple[int, ...], start: int) -> RawPart:
    if tensor["dtype"] not in _TYPES:
        raise InputError(f"holds {tensor['dtype']!r:.20}", "save it as float16 or wider")
    dtype, (low, high) = np.dtype(_TYPES[tensor["dtype"]]), tensor["data_offsets"]
    check_size(shape, math.prod(shape) * dtype.itemsize, high - low)
    return RawPart(file, shape, dtype, offset=start + low)
