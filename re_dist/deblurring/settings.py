"""What a user may choose, checked before any image is read."""

import os
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from re_dist.deblurring.kernels import MAX_KERNEL_SIZE, given_kernel
from re_dist.errors import InputError
from re_dist.problems.deblurring.estimate import PRIORS, Attempt, Method, named_method


@dataclass(frozen=True)
class Search:
    """How to look for a kernel of odd `size`."""

    size: int
    method: Method
    attempts: tuple[Attempt, ...]


def kernel_source(
    kernel_size: int | None,
    kernel: ArrayLike | str | os.PathLike[str] | None,
    prior: str,
    method: str,
    steps: int | None,
    mu0: float | None,
) -> Search | np.ndarray:
    """The kernel if it is known, or else the search for it."""
    if prior not in PRIORS:
        raise InputError(f"prior must be one of {', '.join(PRIORS)}, not {prior!r}")
    chosen = named_method(method, steps, mu0)
    if (kernel is None) == (kernel_size is None):
        raise InputError(
            "give either a kernel size (--kernel-size), a little more than the length of the blur "
            "in pixels, or a known kernel (--kernel)"
        )
    if kernel is not None:
        return given_kernel(kernel)
    if not isinstance(kernel_size, Integral) or not 3 <= int(kernel_size) <= MAX_KERNEL_SIZE:
        raise InputError(
            f"the kernel size must be a whole number from 3 to {MAX_KERNEL_SIZE}, not "
            f"{kernel_size!r}; for a longer blur, scale the image down"
        )
    return Search(int(kernel_size) | 1, chosen, PRIORS[prior])
