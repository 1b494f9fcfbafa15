"""PNG, JPEG and TIFF in, PNG out, at the file's own depth.

Pillow reads 16-bit colour as 8-bit, so deep files go through imagecodecs and tifffile.
"""

import io
import struct
import warnings
import zlib
from dataclasses import dataclass

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import ArrayLike
from PIL import Image, UnidentifiedImageError

from re_dist.errors import InputError, Place
from re_dist.io.inputs import LOG
from re_dist.io.storage import Location

MAX_PIXELS = 64_000_000
MAX_FILE_BYTES = 2**30
SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_DEPTH_AT, _PNG_HEADER_BYTES = 24, 33
_ORIENTATION = 274
_CHANNELS = ("grey", "grey with alpha", "RGB", "RGB with alpha")
# By EXIF orientation: whether to swap the axes, and then which axes to reverse.
_UPRIGHT = {
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}


@dataclass(frozen=True)
class Raster:
    """pixels: (h, w) or (h, w, 1 to 4), uint8, uint16, or floats in [0, 1]. `profile` is ICC."""

    pixels: np.ndarray
    name: str
    profile: bytes | None = None


def from_array(array: ArrayLike, name: str) -> Raster:
    try:
        pixels = np.asarray(array)
    except ValueError:
        raise InputError("its rows differ in length", at=name) from None
    if pixels.ndim != 2 and not (pixels.ndim == 3 and 1 <= pixels.shape[2] <= 4):
        raise InputError(
            f"has shape {pixels.shape}; an image is (height, width) or (height, width, channels) "
            "with 1 to 4 channels",
            at=name,
        )
    _check_size(name, pixels.shape[1], pixels.shape[0])
    pixels = pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    if pixels.dtype.kind == "f":
        if not np.isfinite(pixels).all():
            row, column = np.argwhere(~np.isfinite(pixels))[0][:2]
            raise InputError(
                f"row {row}, column {column} is NaN or infinite", "fill it in", at=name
            )
        # Noise may carry a little past either end; values from 0 to 255 are another matter.
        if pixels.min(initial=0) < -0.25 or pixels.max(initial=0) > 1.25:
            raise InputError(
                f"has floats from {pixels.min():g} to {pixels.max():g}",
                "scale them to lie from 0 to 1",
                at=name,
            )
    elif pixels.dtype not in (np.uint8, np.uint16):
        raise InputError(
            f"has pixels of type {pixels.dtype}",
            "convert them to uint8, uint16, or floats from 0 to 1",
            at=name,
        )
    return Raster(pixels, name)


def open_image(location: Location) -> Raster:
    """The image in a file. Logs one line of what was read, as `open_rows` does."""
    raster = decode(read_file(location), Place(location))
    height, width, channels = np.atleast_3d(raster.pixels).shape
    depth = f"{8 * raster.pixels.itemsize}-bit {_CHANNELS[channels - 1]}"
    LOG.info(f"read {width} x {height} pixels of {depth} from {location}")
    return raster


def read_file(location: Location) -> bytes:
    entry = location.entry()
    if entry is None:
        raise InputError("is not a file" if location.exists() else "no such file", at=location)
    if entry.size > MAX_FILE_BYTES:
        raise InputError(
            f"has {entry.size:,} bytes, and the limit is 1 GiB", "crop it", at=location
        )
    return location.read_bytes()


def decode(data: bytes, name: str) -> Raster:
    """The upright image in a file's bytes. The content decides the format, not the name."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our limit is lower
            return (_decode_tiff if data.startswith(_TIFF_MARKS) else _decode_usual)(data, name)
    except (InputError, MemoryError):
        raise
    except Image.DecompressionBombError:
        raise InputError(_too_large("more"), at=name) from None
    except UnidentifiedImageError:
        cause = "is not a readable PNG, JPEG or TIFF image" if data else "is empty"
        raise InputError(cause, "save it in one of those formats", at=name) from None
    except Exception as error:  # each decoder has its own ways to fail on a damaged file
        raise InputError(
            f"is damaged or cut short ({error})", "copy it again", at=name, kind="damaged"
        ) from error


def encode_png(pixels: np.ndarray, profile: bytes | None = None) -> bytes:
    """Floats are stored in 16 bits."""
    if pixels.dtype.kind == "f":
        pixels = from_unit(to_unit(pixels), np.dtype(np.uint16))
    data = bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels), level=3))
    if not profile:
        return data
    body = b"iCCP" + b"ICC profile\0\0" + zlib.compress(profile)
    chunk = struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
    return data[:_PNG_HEADER_BYTES] + chunk + data[_PNG_HEADER_BYTES:]


def to_unit(pixels: np.ndarray) -> np.ndarray:
    """A float32 copy, from 0 to 1."""
    unit = pixels.astype(np.float32, order="C")
    if pixels.dtype.kind == "f":
        return np.clip(unit, 0, 1, out=unit)
    return np.divide(unit, np.iinfo(pixels.dtype).max, out=unit)


def from_unit(unit: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return (unit if dtype.kind == "f" else np.rint(unit * np.iinfo(dtype).max)).astype(dtype)


def split_alpha(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Views of the colour, as (1 or 3, h, w), and of the alpha if there is one."""
    planes = np.moveaxis(np.atleast_3d(pixels), 2, 0)
    return (planes, None) if len(planes) % 2 else (planes[:-1], planes[-1])


def _decode_usual(data: bytes, name: str) -> Raster:
    with Image.open(io.BytesIO(data), formats=("PNG", "JPEG", "TIFF")) as image:
        _check_size(name, *image.size)
        if image.format == "PNG":  # a JPEG's further frames are previews, or maps of depth
            _check_single(name, getattr(image, "n_frames", 1))
        if image.format == "PNG" and data[_PNG_DEPTH_AT] == 16:
            pixels = imagecodecs.png_decode(data)
        else:
            mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
            pixels = np.asarray(image.convert(mode + "A" * image.has_transparency_data))
        profile = None if image.mode in ("CMYK", "LAB") else image.info.get("icc_profile")
        # Pillow rotates a TIFF as it loads it, and then drops the tag.
        return Raster(_upright(pixels, image.getexif().get(_ORIENTATION)), name, profile)


def _decode_tiff(data: bytes, name: str) -> Raster:
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = file.pages.first
        _check_size(name, page.imagewidth, page.imagelength)
        pages = sum(not other.aspage().is_reduced for other in file.pages)
        # A stack may also lie behind a single page, as ImageJ's large ones do.
        _check_single(name, max(pages, file.series[0].size // page.size * page.imagedepth))
        if page.bitspersample <= 8:
            return _decode_usual(data, name)
        kinds = tifffile.PHOTOMETRIC
        known = page.photometric in (kinds.MINISBLACK, kinds.MINISWHITE, kinds.RGB)
        if not known or page.samplesperpixel > 4:
            raise InputError("is a deep TIFF that is neither grey nor RGB", "convert it", at=name)
        stored = page.asarray()
        pixels = from_array(
            np.moveaxis(stored, 0, 2) if page.axes == "SYX" else stored, name
        ).pixels
        if pixels.dtype.kind == "u":
            pixels = pixels << (16 - page.bitspersample)
        if page.photometric == kinds.MINISWHITE:
            colour, _ = split_alpha(pixels)
            colour[...] = from_unit(1 - to_unit(colour), pixels.dtype)
        upright = _upright(pixels, page.tags.valueof(_ORIENTATION))
        return Raster(upright, name, page.tags.valueof("InterColorProfile"))


def _upright(pixels: np.ndarray, orientation: int | None) -> np.ndarray:
    swap, reverse = _UPRIGHT.get(orientation or 1, (False, ()))
    return np.flip(pixels.swapaxes(0, 1) if swap else pixels, reverse)


def _check_size(name: str, width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise InputError(_too_large(f"{width:,} x {height:,}"), at=name)


def _check_single(name: str, pages: int) -> None:
    if pages > 1:
        raise InputError(
            f"has {pages:,} pages or frames", "save each as a file, and deblur those", at=name
        )


def _too_large(pixels: str) -> str:
    return f"the limit is {MAX_PIXELS:,} pixels, and it has {pixels}; crop it or scale it down"
