"""From image files to the files of their results: one, or a folder of them."""

import io
import mimetypes
import os
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from re_dist.common.plurals import counted
from re_dist.core.loop import Observer
from re_dist.deblurring import images
from re_dist.deblurring.picture import draw_comparison
from re_dist.deblurring.pipeline import run_pipeline
from re_dist.deblurring.settings import Settings
from re_dist.engine.batch import Product
from re_dist.errors import InputError, JobError
from re_dist.io.formats.names import listed
from re_dist.io.inputs import LOG
from re_dist.io.report import REPORT
from re_dist.io.storage import Location


@dataclass(frozen=True)
class ImageFile:
    """With `data`, it can go to a worker that does not see the disk that holds it."""

    location: Location
    data: bytes | None = None

    @classmethod
    def packed(cls, location: Location) -> "ImageFile":
        if location.is_local:
            with suppress(InputError, JobError):  # the task meets the same fault, and reports it
                return cls(location, images.read_file(location))
        return cls(location)


def deblur_file(file: ImageFile, settings: Settings) -> Product:
    data = images.read_file(file.location) if file.data is None else file.data
    return deblur_raster(images.decode(data, str(file.location)), settings)


def deblur_raster(
    raster: images.Raster, settings: Settings, observe: Observer | None = None
) -> Product:
    result = run_pipeline(raster, settings, observe)
    kernel = io.BytesIO()
    np.save(kernel, result.kernel)
    drawn = images.from_unit(result.kernel / result.kernel.max(), np.dtype(np.uint16))
    files = {
        "image.png": images.encode_png(result.image, raster.profile),
        "kernel.npy": kernel.getvalue(),
        "kernel.png": images.encode_png(drawn),
        "comparison.png": draw_comparison(raster.pixels, result),
    }
    (height, width), size = result.image.shape[:2], len(result.kernel)
    report = {
        "input": raster.name,
        "height": height,
        "width": width,
        "kernel_size": size,
        "unchanged": result.unchanged,
        "crop": dict(zip(("top", "left", "height", "width"), result.crop, strict=True)),
        "objective": result.objective,
        "warnings": result.warnings,
        "timings": result.timings,
    }
    summary = f"deblurred {width} x {height} pixels with a {size} x {size} kernel"
    if result.unchanged:
        summary = "found no blur, and left the image as it is"
    return Product(files, report, summary, subject=raster.name)


def _is_image(name: str) -> bool:
    """Of any format, so that one which cannot be read fails and is not passed over."""
    return (mimetypes.guess_type(f"./{name}", strict=False)[0] or "").startswith("image/")


def list_images(folder: Location) -> dict[str, Location]:
    """The images directly in `folder`, each under the name of its result's folder."""
    files = [file for file in folder.list() if file.name[0] != "." and not file.is_folder()]
    found = [file for file in files if _is_image(file.name)]
    if not found:
        raise InputError("holds no PNG, JPEG or TIFF files; subfolders are not searched", at=folder)
    if others := [file.name for file in files if not _is_image(file.name)]:
        warnings.warn(
            f"{folder}: left out {len(others)} not named as images, such as {others[0]}",
            stacklevel=2,
        )
    count = counted(len(found), "image")
    LOG.info(f"found {count} in {folder}; left out {listed(others, 3) or 'nothing'}")
    stems = [os.path.splitext(file.name)[0] for file in found]
    # Some disks ignore case.
    uses = Counter(name.casefold() for name in (REPORT, *stems, *(file.name for file in found)))
    return {
        stem if uses[stem.casefold()] == 1 else f"{file.name}.result": file
        for stem, file in zip(stems, found, strict=True)
    }
