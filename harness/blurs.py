"""Made-up blurs and pages, Pan et al.'s blurred texts, and scores of a restored image."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from skimage.registration import phase_cross_correlation

from re_dist.deblurring.kernel import off_centre


@dataclass(frozen=True)
class Case:
    name: str
    sharp: np.ndarray
    kernel: np.ndarray
    blurred: np.ndarray


def psnr(image: np.ndarray, sharp: np.ndarray, reach: int) -> float:
    """Of 8-bit images, at the best shift of up to `reach` whole pixels, less that much border."""
    image = np.atleast_3d(image) / 255
    inner = np.atleast_3d(sharp)[reach:-reach, reach:-reach] / 255
    squares = signal.fftconvolve(image**2, np.ones_like(inner), "valid")
    errors = squares - 2 * signal.correlate(image, inner, "valid", "fft") + (inner**2).sum()
    return float(-10 * np.log10(errors.min() / inner.size))


def shift(image: np.ndarray, blurred: np.ndarray, truth: np.ndarray) -> float:
    """How many pixels `image` lies from `blurred`, which has the true blur about its centre."""
    again = signal.fftconvolve(np.atleast_3d(image).mean(axis=2), truth, "same")
    reach = len(truth)
    inner = np.s_[reach:-reach, reach:-reach]
    moved = phase_cross_correlation(
        *(
            np.hypot(*np.gradient(each))[inner]
            for each in (np.atleast_3d(blurred).mean(axis=2), again)
        ),
        upsample_factor=20,
        normalization=None,
    )[0]
    return float(np.hypot(*(moved + off_centre(truth))))


def correlation(kernel: np.ndarray, truth: np.ndarray) -> float:
    """The normalised cross-correlation at the best shift."""
    norms = np.linalg.norm(kernel) * np.linalg.norm(truth)
    return float(signal.correlate(kernel, truth).max() / norms)


def shake(size: int, seed: int) -> np.ndarray:
    """A camera's path, from a smooth random velocity, that nearly fills `size` pixels."""
    noise = np.random.default_rng(seed).normal(size=(2, 600))
    path = ndimage.gaussian_filter1d(noise, 45, axis=1)[:, 150:450].cumsum(axis=1)
    path -= (path.max(axis=1) + path.min(axis=1))[:, None] / 2
    path *= (size / 2 - 2.5) / np.abs(path).max()
    fine, _, _ = np.histogram2d(*path, bins=5 * size, range=[(-size / 2, size / 2)] * 2)
    kernel = ndimage.gaussian_filter(fine, 2)[2::5, 2::5]
    return kernel / kernel.sum()


def streak(length: float, degrees: float) -> np.ndarray:
    """Straight motion, drawn as a bar one pixel wide."""
    down, across = _fine_grid(int(length + 3) | 1)
    sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    along, aside = across * cosine + down * sine, down * cosine - across * sine
    return _covered((np.abs(along) < length / 2) & (np.abs(aside) < 0.5))


def defocus(radius: float) -> np.ndarray:
    return _covered(np.hypot(*_fine_grid(int(2 * radius + 3) | 1)) < radius)


def _fine_grid(size: int) -> np.ndarray:
    return (np.indices((8 * size, 8 * size)) + 0.5) / 8 - size / 2


def _covered(inside: np.ndarray) -> np.ndarray:
    kernel = inside.reshape(len(inside) // 8, 8, -1, 8).mean(axis=(1, 3))
    return kernel / kernel.sum()


def page(shape: tuple[int, int], seed: int, font: str = "DejaVuSans", size: int = 18) -> np.ndarray:
    """Random black letters on white, which run off every border."""
    rng = np.random.default_rng(seed)
    image = Image.new("L", shape[::-1], 255)
    face = ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/{font}.ttf", size)
    for top in range(-4, shape[0], int(1.5 * size)):
        letters = rng.choice(list("etaoinshrdlucmfwypgTAB1970     "), 3 * shape[1] // size)
        ImageDraw.Draw(image).text((-3, top), "".join(letters), 0, face)
    return np.array(image)


def blur(sharp: np.ndarray, kernel: np.ndarray, noise: float = 0.0, seed: int = 0) -> np.ndarray:
    """An 8-bit exposure. `noise` is its deviation, as a share of white."""
    blurred = ndimage.convolve(sharp.astype(float), kernel, axes=(0, 1))
    blurred += np.random.default_rng(seed).normal(0, 255 * noise, sharp.shape)
    return np.rint(blurred.clip(0, 255)).astype(np.uint8)


def read_image(path: Path, mode: str = "RGB") -> np.ndarray:
    with Image.open(path) as image:
        return np.asarray(image.convert(mode))


def text_cases(data: Path) -> Iterator[Case]:
    folder = data / "text-blur"
    for path in sorted((folder / "blurred").glob("*.png")):
        image, name = path.stem.split("_")
        kernel = read_image(folder / "kernels" / f"{name}.png", "L")
        sharp = read_image(folder / "sharp" / f"{image}.png")
        yield Case(path.stem, sharp, kernel / kernel.sum(), read_image(path))
