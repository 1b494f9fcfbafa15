"""`re_dist.deblur`."""

import os
import warnings

from numpy.typing import ArrayLike

from re_dist.deblurring import images
from re_dist.deblurring.pipeline import Deblurred, run_pipeline
from re_dist.deblurring.settings import checked_settings
from re_dist.engine.machine import limit_cores
from re_dist.engine.resources import Resources
from re_dist.io.storage import Location


def deblur(
    image: ArrayLike | str | os.PathLike[str],
    kernel_size: int | None = None,
    *,
    kernel: ArrayLike | str | os.PathLike[str] | None = None,
    prior: str = "auto",
    method: str = "re-pyramid",
    steps: int | None = None,
    mu0: float | None = None,
    threads: int | None = None,
) -> Deblurred:
    """Estimate the blur that is common to all of an image, and take it out.

    image: a PNG, JPEG or TIFF file, or an array (h, w) or (h, w, channels) of uint8, uint16, or
        floats from 0 to 1. Of two or four channels the last is alpha, which is kept as it is.
    kernel_size: a little more than the length of the blur in pixels; an even one is raised by one.
    kernel: in place of `kernel_size`, a known kernel, as an array or a file.
    prior: "text", "natural", or "auto" to try both and keep the best kernel; "pan" is the
        paper's objective alone.
    method: "re-pyramid", or the paper's "coarse-to-fine", "algorithm1" or "algorithm2".
    steps, mu0: T at each scale, and μ₀. With `steps=0` the plain solver takes those rounds.
    threads: the cores to use (all). The result does not depend on it.

    Raises InputError for an image or a setting that cannot be used.
    """
    settings = checked_settings(kernel_size, kernel, prior, method, steps, mu0)
    with limit_cores(Resources(threads=threads).threads):
        result = run_pipeline(_open(image), settings)
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=2)
    return result


def _open(image: ArrayLike | str | os.PathLike[str]) -> images.Raster:
    if isinstance(image, str | os.PathLike):
        return images.open_image(Location.parse(image))
    if getattr(image, "mode", None) in ("P", "PA", "CMYK", "HSV", "LAB", "YCbCr"):
        image = image.convert("RGB")  # type: ignore[union-attr]  # Pillow's, whose array would mislead
    return images.from_array(image, "image")
