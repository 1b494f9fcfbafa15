"""A kernel that the user already has: an array, a .npy file, an image or a text table."""

import io
import os

import numpy as np
from numpy.typing import ArrayLike

from re_dist.deblurring import images
from re_dist.errors import InputError, Place
from re_dist.io.formats.part import guarded
from re_dist.io.formats.text import TextTable
from re_dist.io.storage import Location

MAX_KERNEL_SIZE = 151


def given_kernel(source: ArrayLike | str | os.PathLike[str]) -> np.ndarray:
    """The kernel, made square, odd and of sum one. Its origin is at index `length // 2`."""
    name = "kernel"
    if isinstance(source, str | os.PathLike):
        location = Location.parse(source)
        name, source = Place(location), _read(location)
    try:
        values = np.asarray(source).astype(np.float64, casting="same_kind")
    except (ValueError, TypeError):
        raise InputError("must be a table of real numbers", at=name) from None
    if values.ndim != 2 or values.size == 0:
        raise InputError(f"has shape {values.shape}; a kernel has rows and columns", at=name)
    if max(values.shape) > MAX_KERNEL_SIZE:
        raise InputError(
            f"is {values.shape[1]} x {values.shape[0]}, and the limit for a kernel is "
            f"{MAX_KERNEL_SIZE} a side",
            "crop it",
            at=name,
        )
    # A kernel that came out of an FFT has negative values of rounding size.
    wrong = ~np.isfinite(values) | (values < -1e-6 * np.abs(values).max())
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"row {row + 1}, column {column + 1} is {values[row, column]:g}; a kernel's values "
            "are finite and not negative",
            at=name,
        )
    if not values.any():
        raise InputError("is all zero; a kernel is bright where the light went", at=name)
    half = max(values.shape) // 2
    margins = [(half - n // 2, half - (n - 1) // 2) for n in values.shape]
    values = np.pad(np.maximum(values, 0), margins)
    return (values / values.sum()).astype(np.float32)


def _read(location: Location) -> np.ndarray:
    name, data = location.name.lower(), images.read_file(location)
    if name.endswith(images.SUFFIXES):
        colour, alpha = images.split_alpha(images.decode(data, Place(location)).pixels)
        return colour.mean(axis=0) * (1 if alpha is None else alpha)
    if name.endswith(".npy"):
        try:
            return np.load(io.BytesIO(data), allow_pickle=False)
        except (ValueError, EOFError):
            raise InputError(
                "is not a .npy file of numbers", "save it again", at=location
            ) from None
    return guarded(location, lambda: TextTable(data).matrix())
