"""The two commonest blurs, a straight line and a disc, fitted to the image's power spectrum.

Both wipe out stripes or rings of frequencies. Those show whatever the picture is of, so this needs
no edges and no start, and finds blurs that the alternation misses.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import fft, optimize

from re_dist.deblurring.canvas import near_origin, transfer
from re_dist.deblurring.measures import power_spectrum, taper

_PATCH, _PATCH_KERNELS = 64, 3  # pixels and kernels a side; larger resolves more, and is noisier
_LINES_TRIED = 40  # of the cepstrum's dips; more miss fewer lines in noise, and take longer
_RADIUS_RATIO = 1.04  # between the discs that are tried; nearer to 1 steps over fewer minima
_SHORT_LINE = 7  # pixels
_LINE_RAMP, _DISC_RAMP = 0.7, (0.2, 1.0)  # pixels; where the local search starts
_FIRST_MOVE, _LAST_MOVE = 0.3, 0.02  # pixels, of the local search; a smaller last takes longer
_SAMPLES = 8  # to a pixel of a line; more draw it more evenly


def line(down: float, across: float, ramp: float, size: int) -> np.ndarray:
    """Even motion by that many pixels, about the middle. Its edge is `ramp` pixels wide."""
    count = 1 + math.ceil(_SAMPLES * math.hypot(down, across))
    times = (np.arange(count) + 0.5) / count - 0.5
    offsets = np.arange(size)[:, None] - size // 2
    rows, columns = (_inside(0.5 - np.abs(offsets - way * times), ramp) for way in (down, across))
    kernel = rows @ columns.T
    kernel[size // 2, size // 2] += 1e-9  # a line may pass between all other pixels
    return (kernel / kernel.sum()).astype(np.float32)


def disc(radius: float, ramp: float, size: int) -> np.ndarray:
    """Defocus, with an edge that is `ramp` pixels wide."""
    offsets = np.arange(size) - size // 2
    kernel = _inside(abs(radius) - np.hypot(offsets[:, None], offsets), ramp)
    return (kernel / kernel.sum()).astype(np.float32)


def _inside(depth: np.ndarray, ramp: float) -> np.ndarray:
    return np.clip(0.5 + depth / max(abs(ramp), 1e-3), 0, 1)


def fit_shapes(grey: np.ndarray, size: int, noise: float) -> list[np.ndarray]:
    """The likeliest short line, long line and disc in `size` × `size` pixels. The disc is last."""
    spectrum = _Spectrum(grey, size, noise)
    radii = np.geomspace(1, size / 2, 1 + int(math.log(size / 2, _RADIUS_RATIO)))
    lines = [(*motion, _LINE_RAMP) for motion in spectrum.dips(size)]
    # A short line can mimic a picture's smooth spectrum, and so outscore the right, long one.
    short = [start for start in lines if math.hypot(*start[:2]) < _SHORT_LINE]
    long = [start for start in lines if start not in short]
    discs = [(radius, ramp) for radius in radii for ramp in _DISC_RAMP]
    return [
        _best(partial(draw, size=size), starts, spectrum)
        for draw, starts in ((line, short), (line, long), (disc, discs))
        if starts
    ]


class _Spectrum:
    """The power of an image, which is that of the kernel times a smooth one, plus the noise."""

    def __init__(self, grey: np.ndarray, size: int, noise: float) -> None:
        wanted = fft.next_fast_len(max(_PATCH, _PATCH_KERNELS * size), real=True)
        side = min(wanted, min(grey.shape) - 1)
        self._grid = (side, side)
        # Of the gradients, whose flatter spectrum leaks less into the gaps.
        gradients = np.array([np.diff(grey, axis=0)[:, 1:], np.diff(grey, axis=1)[1:]])
        self._power = 2 * power_spectrum(gradients, side) + np.float32(1e-12)
        down, across = np.meshgrid(fft.fftfreq(side), fft.rfftfreq(side), indexing="ij")
        laplacian = 4 * (np.sin(np.pi * down) ** 2 + np.sin(np.pi * across) ** 2)
        self._noise = (noise**2 * laplacian).astype(np.float32)
        angle = np.arctan2(down, across)
        slope = np.log(np.maximum(laplacian, laplacian[0, 1]))
        terms = [np.ones_like(angle), slope, np.cos(2 * angle), np.sin(2 * angle)]
        terms += [np.cos(4 * angle), np.sin(4 * angle)]
        self._terms = np.array(terms, np.float32).reshape(len(terms), -1)
        overlap = fft.irfft(np.abs(fft.rfft(taper(side), 2 * side)) ** 2)[:side]
        overlap = overlap[np.minimum(np.arange(side), side - np.arange(side))] / overlap[0]
        self._overlap = np.outer(overlap, overlap).astype(np.float32)

    def dips(self, size: int) -> np.ndarray:
        """(n, 2) motions to try. Stripes in the spectrum are a dip in the cepstrum."""
        cepstrum = fft.irfft2(np.log(self._power + self._noise), self._grid)
        radius = min(size, (self._grid[0] - 1) // 2)
        half = near_origin(cepstrum, 2 * radius + 1)[radius:]
        deepest = np.argsort(half, axis=None)[:_LINES_TRIED]
        return np.column_stack(np.unravel_index(deepest, half.shape)) - np.array([0.0, radius])

    def misfit(self, kernel: np.ndarray) -> float:
        """Whittle's negative log likelihood, under the smooth spectrum that suits the kernel."""
        lags = fft.irfft2(np.abs(transfer(kernel, self._grid)) ** 2, self._grid)
        passed = np.maximum(fft.rfft2(lags * self._overlap).real.ravel(), 1e-7)
        power, noise = self._power.ravel(), self._noise.ravel()
        signal = passed * (power.sum() / passed.sum())
        for _ in range(3):
            slopes = self._terms * (signal / (signal + noise))
            normal = slopes @ slopes.T + np.eye(len(slopes), dtype=np.float32)
            change = np.linalg.solve(normal, slopes @ np.log(power / (signal + noise)))
            signal *= np.exp(np.clip(change @ self._terms, -5, 5))
        return float(np.mean(np.log(signal + noise) + power / (signal + noise)))


def _best(
    draw: Callable[..., np.ndarray], starts: Sequence[Sequence[float]], spectrum: _Spectrum
) -> np.ndarray:
    def misfit(at: Sequence[float]) -> float:
        return spectrum.misfit(draw(*at))

    start = np.array(min(starts, key=misfit))
    simplex = np.vstack([start, start + _FIRST_MOVE * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": _LAST_MOVE, "fatol": np.inf, "maxfev": 100}
    return draw(*optimize.minimize(misfit, start, method="Nelder-Mead", options=options).x)
