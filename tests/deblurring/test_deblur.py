import warnings

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data as samples

import re_dist
from harness.blurs import blur, correlation, defocus, page, psnr, shake, streak, text_cases
from re_dist import InputError

pytestmark = pytest.mark.filterwarnings("error")

KERNEL = shake(13, 7)
# Cut from a larger exposure, so that light from outside the frame falls inside it.
_PAGE = page((150, 170), 7)
SHARP, BLURRED = _PAGE[10:-10, 10:-10], blur(_PAGE, KERNEL, 0.002)[10:-10, 10:-10]
PHOTO = samples.camera()[70:230, 160:320]


def gain(image, blurred=BLURRED, sharp=SHARP):
    return psnr(image, sharp, 6) - psnr(blurred, sharp, 6)


def test_text_is_recovered_with_a_centred_kernel_of_sum_one():
    result = re_dist.deblur(BLURRED, 16)
    assert result.kernel.shape == (17, 17)
    assert correlation(result.kernel, KERNEL) > 0.9
    assert gain(result.image) > 5
    assert result.kernel.min() == 0
    assert result.kernel.sum() == pytest.approx(1)
    np.testing.assert_allclose(ndimage.center_of_mass(result.kernel), 8, atol=0.51)


@pytest.mark.parametrize("shades", [(110, 170), (240, 30)], ids=["faint", "light on dark"])
def test_the_shades_of_ink_and_paper_do_not_matter(shades):
    blurred = np.interp(BLURRED, (0, 255), shades) / 255
    assert correlation(re_dist.deblur(blurred, 13, prior="text").kernel, KERNEL) > 0.9


def test_the_natural_prior_recovers_a_photograph():
    blurred = blur(PHOTO, KERNEL, 0.005)
    result = re_dist.deblur(blurred, 13, prior="natural")
    assert correlation(result.kernel, KERNEL) > 0.85
    assert gain(result.image, blurred, PHOTO) > 3


@pytest.mark.parametrize("method", ["coarse-to-fine", "algorithm1", "algorithm2"])
def test_each_of_the_papers_methods_finds_an_easy_kernel(method):
    line = np.ones((1, 5)) / 5
    result = re_dist.deblur(blur(SHARP[:80, :90], line), 7, prior="pan", method=method)
    assert correlation(result.kernel, line) > 0.9


@pytest.mark.parametrize(
    "sharp", [SHARP[:110, :110], PHOTO[:110, :110]], ids=["text", "photograph"]
)
@pytest.mark.parametrize("kernel", [streak(8, 25), defocus(2.8)], ids=["straight", "defocus"])
def test_common_blurs_gain_most_of_what_the_true_kernel_does_with_no_shift(sharp, kernel):
    blurred = blur(sharp, kernel, 0.005)
    found, known = re_dist.deblur(blurred, 11, steps=2), re_dist.deblur(blurred, kernel=kernel)
    before, ours, best = (
        np.std(image - sharp.astype(float)) for image in (blurred, found.image, known.image)
    )
    assert np.log(before / ours) / np.log(before / best) > 0.8


def test_an_image_stays_in_place_when_its_kernel_has_a_tail_to_the_windows_edge():
    kernel = np.zeros((15, 15))
    kernel[7, 5:] = np.array([10, 8, 5, 3, 2, 1, 1, 1, 1, 1]) / 33
    assert ndimage.center_of_mass(kernel) == pytest.approx((7, 7), abs=0.25)
    result = re_dist.deblur(blur(SHARP, kernel), 11, prior="text")
    assert (
        np.std(result.image - SHARP.astype(float))
        < np.std(blur(SHARP, kernel) - SHARP.astype(float)) / 2
    )


def test_a_picture_that_is_sharp_in_part_is_not_harmed_in_silence():
    image = blur(SHARP, streak(9, 0))
    image[:, 115:] = SHARP[:, 115:]
    with warnings.catch_warnings(action="ignore"):
        result = re_dist.deblur(image, 11, steps=3)
    assert result.unchanged or "may have failed" in result.warnings[0]


def test_a_real_shake_is_recovered(shared_data):
    case = next(case for case in text_cases(shared_data) if case.name == "im03_ker06")
    result = re_dist.deblur(case.blurred[100:, :250], 21, prior="text")
    assert correlation(result.kernel, case.kernel) > 0.9
    assert gain(result.image, case.blurred[100:, :250], case.sharp[100:, :250]) > 22


@pytest.mark.parametrize("sharp", [SHARP, PHOTO], ids=["text", "photograph"])
def test_a_sharp_image_comes_back_unharmed(sharp):
    result = re_dist.deblur(sharp[:100, :100], 9)
    assert result.unchanged
    assert result.kernel[4, 4] == 1
    np.testing.assert_array_equal(result.image, sharp[:100, :100])


def test_threads_do_not_change_the_result():
    one, two = (re_dist.deblur(BLURRED[:64, :64], 13, steps=3, threads=n) for n in (1, 2))
    np.testing.assert_array_equal(one.image, two.image)


def test_a_known_kernel_restores_the_image_up_to_its_borders():
    error = np.abs(re_dist.deblur(BLURRED, kernel=KERNEL).image - SHARP.astype(float))
    border = np.ones(SHARP.shape, bool)
    border[6:-6, 6:-6] = False
    before = np.abs(BLURRED - SHARP.astype(float))
    assert error[~border].mean() < before[~border].mean() / 8
    assert error[border].mean() < before[border].mean() / 3


def test_noise_is_not_amplified():
    blurred = blur(PHOTO, KERNEL, 0.03)
    assert gain(re_dist.deblur(blurred, kernel=KERNEL).image, blurred, PHOTO) > 3


@pytest.mark.parametrize(
    ("dtype", "white"), [(np.uint8, 255), (np.uint16, 65535), (np.float32, 1), (np.float64, 1)]
)
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_shape_type_and_alpha_are_kept_and_the_input_is_left_alone(dtype, white, channels):
    image = np.dstack([BLURRED[:48, :56] * (white / 255)] * channels).astype(dtype)
    if channels % 2 == 0:
        image[..., -1] = np.linspace(white / 2, white, 56)
    image.flags.writeable = False
    result = re_dist.deblur(image, kernel=KERNEL).image
    assert (result.shape, result.dtype) == (image.shape, dtype)
    assert gain(result[..., 0] * (255 / white), BLURRED[:48, :56], SHARP[:48, :56]) > 8
    assert np.array_equal(result[..., -1], image[..., -1]) == (channels % 2 == 0)


def test_the_colour_under_transparent_pixels_has_no_effect():
    results = []
    for hidden in (0, 255):
        image = np.dstack([BLURRED, np.full_like(BLURRED, 255)])
        image[:, :30] = hidden, 0
        results.append(re_dist.deblur(image, kernel=KERNEL).image)
        np.testing.assert_array_equal(results[-1][:, :30], image[:, :30])
    np.testing.assert_array_equal(results[0][:, 30:], results[1][:, 30:])


def test_a_palette_image_is_read_as_colours_and_not_as_indices():
    image = Image.fromarray(BLURRED).quantize(255)
    assert gain(re_dist.deblur(image, kernel=KERNEL).image[..., 0]) > 8


def test_a_large_image_is_measured_where_its_detail_is():
    image = np.full((300, 1400), 255, np.uint8)
    image[100:250, 1200:1370] = _PAGE
    result = re_dist.deblur(blur(image, np.eye(5) / 5), 7, prior="text", steps=8)
    _, left, height, width = result.crop
    assert height * width <= 384**2 and left + width >= 1370
    assert correlation(result.kernel, np.eye(5)) > 0.9


def test_a_kernel_size_below_the_blur_is_warned_of():
    with pytest.warns(UserWarning, match="try a larger kernel size"):
        re_dist.deblur(blur(SHARP, np.ones((1, 13)) / 13), 11, prior="text")


def _dot():
    image = np.zeros((40, 40))
    image[20, 20] = 1
    return image


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (_dot(), {}),
        (np.tile(np.linspace(0, 1, 40), (16, 1)), {}),
        (np.random.default_rng(0).random((16, 16)), {}),
        (BLURRED[:40, :40] * 1e-6, {}),
        (BLURRED[:40, :40], {"mu0": 1e-3}),
    ],
    ids=["dot", "ramp", "static", "dim", "hard push"],
)
def test_odd_input_gives_a_finite_image_and_a_proper_kernel(image, options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(larger kernel size|may have failed)")
        result = re_dist.deblur(image, 7, steps=3, **options)
    assert np.isfinite(result.image).all()
    assert result.kernel.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (np.full((40, 40), 0.3), {"kernel_size": 5}, "blank"),
        (np.zeros((40, 40, 3), np.uint8), {"kernel": KERNEL}, "blank"),
        (np.random.default_rng(0).normal(0.8, 0.01, (200, 200)), {"kernel_size": 5}, "blank"),
        (np.dstack([BLURRED, 0 * BLURRED]), {"kernel_size": 5}, "blank"),
        (BLURRED, {"kernel_size": 131}, "larger than this image of 150 x 130"),
        (BLURRED, {"kernel_size": 67}, "the most that it allows is 65"),
        (BLURRED[:20], {"kernel": np.ones((21, 21))}, "larger than this image"),
        (BLURRED[:5], {"kernel_size": 3}, "at least 16"),
        (BLURRED, {}, "either a kernel size"),
        (BLURRED, {"kernel_size": 5, "kernel": KERNEL}, "either a kernel size"),
        (BLURRED, {"kernel_size": 1}, "from 3 to 151"),
        (BLURRED, {"kernel_size": 7.5}, "whole number"),
        (BLURRED, {"kernel_size": 5, "prior": "faces"}, "auto, text, natural"),
        (BLURRED, {"kernel_size": 5, "method": "wiener"}, "re-pyramid"),
        (BLURRED, {"kernel_size": 5, "steps": -1}, "steps"),
        (BLURRED, {"kernel_size": 5, "mu0": 1e-60}, "mu0"),
        (BLURRED, {"kernel_size": 5, "threads": 0}, "threads"),
        (BLURRED.astype(float), {"kernel_size": 5}, "from 0 to 1"),
        (BLURRED.astype(np.int64), {"kernel_size": 5}, "uint8"),
        (np.where(_dot(), np.nan, 0), {"kernel_size": 5}, "row 20, column 20"),
        (np.zeros((3, 40, 40)), {"kernel_size": 5}, "1 to 4 channels"),
        (np.zeros((0, 40)), {"kernel_size": 5}, "at least 16"),
        ("absent.png", {"kernel_size": 5}, "no such file"),
    ],
)
def test_bad_input_is_refused_with_its_cause(image, options, cause):
    with pytest.raises(InputError, match=cause):
        re_dist.deblur(image, **options)
