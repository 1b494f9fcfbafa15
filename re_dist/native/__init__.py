"""Kernels: Python functions that Numba compiles when the package is built, not when it runs.

A `@kernel` is called from Python. It takes numbers, C-contiguous arrays and named tuples of them,
as its annotations say. It allocates nothing, raises nothing, returns at most one number, and runs
without the interpreter's lock. It may call other kernels, `@inlined` functions and intrinsics,
which its module must import by name. That module imports no library but NumPy.
"""

from re_dist.native.kernels import kernel, reordered_kernel
from re_dist.native.signatures import Array3, Array4, Matrix, Out, Real, Vector
from re_dist.native.sources import inlined, intrinsics_of

__all__ = [
    "Array3",
    "Array4",
    "Matrix",
    "Out",
    "Real",
    "Vector",
    "inlined",
    "intrinsics_of",
    "kernel",
    "reordered_kernel",
]
