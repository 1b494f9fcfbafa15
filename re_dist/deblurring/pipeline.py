"""One image: choose a crop, estimate the kernel on it, and restore the whole."""

import time
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from re_dist.common import threads
from re_dist.core.loop import Observer
from re_dist.deblurring.estimate import estimate_kernel
from re_dist.deblurring.images import Raster, from_unit, split_alpha, to_unit
from re_dist.deblurring.kernel import centre
from re_dist.deblurring.measures import best_crop, is_blank
from re_dist.deblurring.restore import choose_smoothing, restore
from re_dist.deblurring.settings import Settings
from re_dist.engine.machine import available_cores
from re_dist.errors import InputError

_MIN_SIDE = 16
_CROP_SIDE = 384  # pixels; larger gives the estimate more edges, and takes longer
_CROP_KERNELS = 6  # the same, in lengths of the kernel
_MOST_LOST = 0.05  # of the kernel; lower warns of a small window sooner, and more often in vain
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


@dataclass(frozen=True)
class Deblurred:
    """A restored image, and the kernel that was taken out.

    Attributes:
        image: The restored image, of the input's shape and type.
        kernel: (n, n) float32 for convolution, not negative and of sum one. An estimated one has
            its centre of mass in the middle pixel, unless that would cut off a tail.
        unchanged: No blur was found, so `image` equals the input and `kernel` is one pixel.
        crop: (top, left, height, width) of the part on which the kernel and the noise were
            measured.
        objective: What the search reached at full scale; None for a given kernel.
        warnings: The messages that were issued, such as that the estimate may have failed.
        timings: The seconds that `"estimate"` and `"restore"` took.
    """

    image: np.ndarray
    kernel: np.ndarray
    unchanged: bool
    crop: tuple[int, int, int, int]
    objective: float | None
    warnings: tuple[str, ...]
    timings: dict[str, float]


def run_pipeline(raster: Raster, settings: Settings, observe: Observer | None = None) -> Deblurred:
    size, kernel = settings.size, settings.kernel
    _check_fit(raster, size, blind=kernel is None)
    began = time.perf_counter()
    image = raster.pixels.copy()
    colour, alpha = split_alpha(image)
    shown = np.True_ if alpha is None else alpha > 0
    channels = _fill_hidden(to_unit(colour), shown)
    grey = np.tensordot(_LUMA, channels, 1) if len(channels) == 3 else channels[0]
    rows, columns = best_crop(grey, max(_CROP_SIDE, _CROP_KERNELS * size))
    grey = grey[rows, columns].copy()
    if not shown.any() or is_blank(grey):
        raise InputError("is blank, so there is nothing to sharpen", at=raster.name)
    notes, objective = list[str](), None
    with threads.cores(available_cores()):
        if kernel is None:
            found = estimate_kernel(grey, settings, observe)
            blur, objective = found.kernel, found.objective
            # The image is restored with all of the blur, about its centre of mass, so it stays in
            # place even where the window that is reported has to move to hold a tail.
            kernel, _ = centre(np.pad(blur, max(0, size - len(blur)) // 2), size)
            if (lost := 1 - float(kernel.sum())) > _MOST_LOST:
                notes.append(
                    f"{lost:.0%} of the blur lies outside {size} x {size} pixels; "
                    "try a larger kernel size, or keep the input if it was already sharp"
                )
            else:
                notes += found.warnings
            kernel = kernel / kernel.sum()
        else:
            blur = kernel
        estimated = time.perf_counter()
        unchanged = bool(blur[len(blur) // 2, len(blur) // 2] == 1)
        if not unchanged:
            smoothing = choose_smoothing(channels[:, rows, columns], blur)
            for plane, restored in zip(colour, restore(channels, blur, smoothing), strict=True):
                np.copyto(plane, from_unit(restored, image.dtype), where=shown)
    timings = {"estimate": estimated - began, "restore": time.perf_counter() - estimated}
    crop = (rows.start, columns.start, *grey.shape)
    return Deblurred(image, kernel, unchanged, crop, objective, tuple(notes), timings)


def _check_fit(raster: Raster, size: int, *, blind: bool) -> None:
    height, width = raster.pixels.shape[:2]
    shorter = min(height, width)
    if shorter < _MIN_SIDE:
        raise InputError(
            f"is {width} x {height} pixels, and each side needs at least {_MIN_SIDE}",
            at=raster.name,
        )
    largest = ((shorter // 2 if blind else shorter) - 1) | 1
    if size > largest:
        relation = "larger than" if size > shorter else "too large to be estimated from"
        raise InputError(
            f"a kernel of {size} x {size} is {relation} this image of {width} x {height} pixels; "
            f"the most that it allows is {largest}",
            at=raster.name,
        )


def _fill_hidden(channels: np.ndarray, shown: np.ndarray | np.bool_) -> np.ndarray:
    """The colour under a transparent pixel is arbitrary, and its sharp edge would ring."""
    if shown.all() or not shown.any():
        return channels
    nearest = ndimage.distance_transform_edt(~shown, return_distances=False, return_indices=True)
    return channels[:, nearest[0], nearest[1]]
