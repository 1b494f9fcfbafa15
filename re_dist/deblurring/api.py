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

    The blur is described by a kernel, the picture that one point of light would leave. Give either
    `kernel_size` or `kernel`.

    Args:
        image: A PNG, JPEG or TIFF file, or an array (h, w) or (h, w, channels) of uint8, uint16, or
            floats from 0 to 1. Of two or four channels the last is alpha, which is kept as it is. A
            file may be grey, colour, palette or CMYK. Its EXIF orientation is applied. A file of
            several pages or frames is refused.
        kernel_size: A little more than the length of the blur in pixels, from 3 to 151 and at most
            half the image's shorter side. An even size is raised by one.
        kernel: A known kernel, which skips the estimate: an array, a .npy file, an image or a text
            table. It is for convolution, has its origin at index `length // 2`, and is scaled to
            sum to one.
        prior: What the image shows: `"text"`, or `"natural"` for a photograph. `"auto"` tries both
            and keeps the best kernel. `"pan"` is the paper's objective, with no refinement.
        method: How to search for the kernel. `"re-pyramid"` expands residuals at every scale of the
            image. `"coarse-to-fine"`, `"algorithm1"` and `"algorithm2"` are the paper's three
            methods.
        steps: The expanded steps at each scale (10, or 100 for the two algorithms, which use one
            scale). With 0, the plain solver takes the usual number of rounds.
        mu0: μ at the first step, from 0.001 to 1; lower pushes harder (0.4, or 0.2 for the two
            algorithms).
        threads: The cores to use (all). The result does not depend on it.

    Returns:
        The restored image and its kernel.

    Warns:
        UserWarning: If the estimate may have failed, or the blur is longer than `kernel_size`.

    Raises:
        InputError: If the image or a setting cannot be used.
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
