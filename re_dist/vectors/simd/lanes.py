"""Sixteen-lane vectors for kernels, which LLVM lowers to whatever registers the CPU has.

Numba's own vectoriser neither keeps a tile of accumulators in registers nor fixes the order of a
sum. These few intrinsics do both, and `ir/lanes.py` defines them. Vectors take +, − and ×.
Offsets count elements of a C-contiguous array, unchecked.
"""

from typing import Any

from re_dist.native import inlined, intrinsics_of

LANES = 16

_intrinsic = intrinsics_of("re_dist.vectors.simd.ir.lanes")
load, store, splat, prefetch = map(_intrinsic, ("load", "store", "splat", "prefetch"))
fused, minimum, total, least = map(_intrinsic, ("fused", "minimum", "total", "least"))
lanes_within, bits_set, lowest_bit = map(_intrinsic, ("lanes_within", "bits_set", "lowest_bit"))
add_rounded, try_lock, unlock = map(_intrinsic, ("add_rounded", "try_lock", "unlock"))


def padded(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


@inlined
def squared_distance(a: Any, i: int, b: Any, j: int) -> float:
    """‖a[i] − b[j]‖², for two arrays of the same padded width."""
    width = a.shape[1]
    squares = splat(a, 0.0)
    for at in range(0, width, LANES):
        gap = load(a, i * width + at) - load(b, j * width + at)
        squares = squares + gap * gap
    return total(squares)
