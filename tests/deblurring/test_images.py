import io
import struct
import zlib

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from re_dist import InputError
from re_dist.deblurring.given_kernel import given_kernel
from re_dist.deblurring.images import decode, encode_png

pytestmark = pytest.mark.filterwarnings("error")

DEEP = np.random.default_rng(0).integers(0, 65536, (20, 30, 4), dtype=np.uint16)
RGB = (DEEP[..., :3] >> 8).astype(np.uint8)


def saved(image, kind, **options):
    stream = io.BytesIO()
    image.save(stream, kind, **options)
    return stream.getvalue()


def tiff(pixels, **options):
    stream = io.BytesIO()
    tifffile.imwrite(stream, pixels, **options)
    return stream.getvalue()


@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
@pytest.mark.parametrize(
    ("mode", "read_as"),
    [("1", "L"), ("L", "L"), ("LA", "LA"), ("P", "RGB"), ("RGB", "RGB"), ("RGBA", "RGBA")],
)
def test_every_8_bit_mode_is_read(kind, mode, read_as):
    image = Image.fromarray((DEEP >> 8).astype(np.uint8) if "A" in mode else RGB).convert(mode)
    np.testing.assert_array_equal(decode(saved(image, kind), "x").pixels, image.convert(read_as))


def test_a_transparent_palette_entry_becomes_alpha():
    image = Image.fromarray(RGB).quantize(4)
    alpha = decode(saved(image, "PNG", transparency=2), "x").pixels[..., 3]
    np.testing.assert_array_equal(alpha == 0, np.array(image) == 2)


def test_a_cmyk_jpeg_becomes_rgb():
    data = saved(Image.new("RGB", (16, 16), (200, 30, 90)).convert("CMYK"), "JPEG", quality=95)
    np.testing.assert_allclose(decode(data, "x").pixels[8, 8], (200, 30, 90), atol=2)


@pytest.mark.parametrize("order", [0, [2, 1, 0], [2, 1, 0, 3]])
def test_16_bit_png_keeps_every_bit_both_ways(order):
    ours = DEEP[..., 0] if order == 0 else DEEP[..., : len(order)]
    theirs = DEEP[..., order].copy()
    np.testing.assert_array_equal(
        decode(cv2.imencode(".png", theirs)[1].tobytes(), "x").pixels, ours
    )
    written = np.frombuffer(encode_png(ours), np.uint8)
    np.testing.assert_array_equal(cv2.imdecode(written, cv2.IMREAD_UNCHANGED), theirs)


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (DEEP[..., :3], {"compression": "lzw", "photometric": "rgb"}, DEEP[..., :3]),
        (DEEP, {"byteorder": ">", "photometric": "rgb"}, DEEP),
        (DEEP.transpose(2, 0, 1), {"planarconfig": "separate", "photometric": "rgb"}, DEEP),
        (DEEP[..., 0], {"photometric": "miniswhite"}, 65535 - DEEP[..., 0]),
        (DEEP[..., 0] / 65535, {"bigtiff": True}, DEEP[..., 0] / 65535),
    ],
)
def test_deep_tiff_keeps_every_bit(stored, options, expected):
    np.testing.assert_array_equal(decode(tiff(stored, **options), "x").pixels, expected)


def test_further_pages_of_a_tiff_are_not_dropped():
    pages, animated = np.stack([RGB + page for page in range(5)]), io.BytesIO()
    first, *rest = map(Image.fromarray, pages)
    first.save(animated, "PNG", save_all=True, append_images=rest)
    behind_one = tiff(pages[..., 0], imagej=True, truncate=True)
    for data in (tiff(pages, photometric="rgb"), behind_one, animated.getvalue()):
        with pytest.raises(InputError, match="x: has 5 pages"):
            decode(data, "x")


def test_a_thumbnail_is_no_page():
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        writer.write(RGB, photometric="rgb")
        writer.write(RGB[::2, ::2], photometric="rgb", subfiletype=1)
    np.testing.assert_array_equal(decode(file.getvalue(), "x").pixels, RGB)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation_is_honoured_once_in_every_format(orientation):
    image = Image.fromarray(RGB)
    exif = image.getexif()
    exif[274] = orientation
    upright = np.array(
        ImageOps.exif_transpose(Image.open(io.BytesIO(saved(image, "PNG", exif=exif))))
    )
    for kind in ("PNG", "TIFF"):
        np.testing.assert_array_equal(decode(saved(image, kind, exif=exif), "x").pixels, upright)
    jpeg = saved(image, "JPEG", exif=exif, quality=100, subsampling=0)
    np.testing.assert_allclose(decode(jpeg, "x").pixels, upright, atol=5)
    deep = tiff(RGB * np.uint16(257), photometric="rgb", extratags=[(274, "H", 1, orientation)])
    np.testing.assert_array_equal(decode(deep, "x").pixels // 257, upright)


def test_the_colour_profile_is_carried_over():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    raster = decode(saved(Image.fromarray(RGB), "JPEG", icc_profile=profile), "x")
    written = Image.open(io.BytesIO(encode_png(raster.pixels, raster.profile)))
    assert written.info["icc_profile"] == profile
    np.testing.assert_array_equal(written, raster.pixels)


@pytest.mark.parametrize("side", [8001, 10_000, 60_000])
def test_a_file_past_the_pixel_limit_is_refused_from_its_header(side):
    data = saved(Image.fromarray(RGB), "PNG")
    header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
    with pytest.raises(InputError, match=r"big\.png: the limit is 64,000,000 pixels"):
        decode(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:], "big.png")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"<html>", "not a readable PNG, JPEG or TIFF"),
        (saved(Image.fromarray(RGB), "GIF"), "not a readable PNG, JPEG or TIFF"),
        (saved(Image.fromarray(RGB), "PNG")[:900], "damaged"),
        (saved(Image.fromarray(RGB), "JPEG")[:800], "damaged"),
        (encode_png(DEEP)[:900], "damaged"),
        (tiff(DEEP, photometric="rgb")[:900], "damaged"),
        (tiff(DEEP[..., 0].astype(np.int32)), "type int32"),
        (tiff(DEEP, photometric="separated"), "neither grey nor RGB"),
    ],
    ids=range(9),
)
def test_a_bad_file_is_named_with_its_fault(data, cause):
    with pytest.raises(InputError, match=rf"^x: .*{cause}"):
        decode(data, "x")


def test_a_kernel_reads_alike_from_npy_png_and_text(tmp_path):
    values = np.array([[0, 1, 0], [1, 2, 0], [2, 0, 4]], np.uint8)
    np.save(tmp_path / "k.npy", values)
    Image.fromarray(values * 60).convert("RGBA").save(tmp_path / "k.PNG")
    np.savetxt(tmp_path / "k.csv", values, "%d", ",")
    for name in ("k.npy", "k.PNG", "k.csv"):
        np.testing.assert_allclose(given_kernel(tmp_path / name), values / 10, rtol=1e-6)


def test_an_oblong_kernel_keeps_its_origin():
    expected = np.zeros((5, 5))
    expected[2, :4] = 0.1, 0.2, 0.3, 0.4
    np.testing.assert_allclose(given_kernel([[1, 2, 3, 4]]), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (np.zeros((3, 3)), "all zero"),
        ([[1, -1]], "row 1, column 2 is -1"),
        ([[1], [np.nan]], "row 2, column 1 is nan"),
        ([1, 2], "rows and columns"),
        ([["a"]], "real numbers"),
        (np.ones((152, 3)), "limit"),
        ("absent.npy", "no such file"),
    ],
)
def test_a_bad_kernel_is_refused(kernel, cause):
    with pytest.raises(InputError, match=cause):
        given_kernel(kernel)
