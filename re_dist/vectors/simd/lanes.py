"""Sixteen-lane vectors for kernels, which LLVM lowers to whatever registers the CPU has.

Numba's own vectoriser neither keeps a tile of accumulators in registers nor fixes the order of a
sum. These few intrinsics do both, and `ir/lanes.py` defines them. Vectors take +, −, × and /.
Offsets count elements of a C-contiguous array, unchecked.
"""

import math
from typing import Any

import numpy as np

from re_dist.native import inlined, intrinsics_of

LANES = 16

_intrinsic = intrinsics_of("re_dist.vectors.simd.ir.lanes")
load, load_one, store = map(_intrinsic, ("load", "load_one", "store"))
splat, with_lane, prefetch = map(_intrinsic, ("splat", "with_lane", "prefetch"))
fused, single, where_less = map(_intrinsic, ("fused", "single", "where_less"))
minimum, maximum, numbered = map(_intrinsic, ("minimum", "maximum", "numbered"))
total, least, greatest = map(_intrinsic, ("total", "least", "greatest"))
lanes_within, bits_set, lowest_bit = map(_intrinsic, ("lanes_within", "bits_set", "lowest_bit"))
add_rounded, add_short, move_short = map(_intrinsic, ("add_rounded", "add_short", "move_short"))
try_lock, unlock = map(_intrinsic, ("try_lock", "unlock"))


def padded(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line: a vector that straddles two costs two loads."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    skip = -memory.ctypes.data % 64
    return memory[skip : skip + size].view(dtype).reshape(shape)


@inlined
def squared_distance(a: Any, i: int, b: Any, j: int) -> float:
    """‖a[i] − b[j]‖², for two arrays of the same padded width."""
    width = a.shape[1]
    squares = splat(a, 0.0)
    for at in range(0, width, LANES):
        gap = load(a, i * width + at) - load(b, j * width + at)
        squares = squares + gap * gap
    return total(squares)
