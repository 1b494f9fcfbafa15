"""What a grey image says about itself: its contrast, its noise, and where its edges are."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

_CELL = 16  # pixels between the crops that are tried; fewer place one better, and take longer
_PATCH = 48  # pixels a side; larger finds narrower gaps in the spectrum, from fewer patches
_BLOCK = 8  # pixels a side, in JPEG
_BLOCKY = 2  # steps between blocks over those within; lower takes more clean images for JPEGs
_MOST_NOISE = 0.03  # more than this is fine texture
_FLOOR = 5  # percentile of the spectrum; lower takes less detail for noise, and is less steady
# Ranges in deviations of noise, smoothed and raw. Higher refuses more blanks, and faint images.
_BLANK_SMOOTH, _BLANK_RAW = 2.4, 12
_WORTH_CROPPING = 1.25  # times the crop's area; higher uses more images whole, and takes longer
_CLIPPED, _PAPER = 0.99, 0.8  # a highlight's shade, and the median above which it is only paper
_PAPER_BAND = 0.05  # of the contrast; wider takes unevenly lit paper for one shade
_STROKE = 7  # pixels; wider takes larger print for a page, and more photographs
# Shares of the pixels that are paper, and of the ink that is in strokes. Lower finds more pages,
# and takes more photographs for one.
_LEAST_PAPER, _LEAST_STROKES = 0.5, 0.8


def contrast(grey: np.ndarray) -> float:
    """The range of the image, leaving out a few extreme pixels unless they are all it shows."""
    low, high = np.percentile(grey, [0.1, 99.9])
    return float(max(high - low, np.ptp(grey) / 4))


def noise_level(image: np.ndarray) -> float:
    """The deviation of white noise: the floor of the spectrum, averaged over patches.

    The finest detail would overstate it, as a thin diagonal blur lets much of that through.
    """
    side = min(_PATCH, *(length // 2 for length in image.shape[-2:]))
    return float(np.sqrt(np.percentile(power_spectrum(image, side), _FLOOR)))


def block_noise(grey: np.ndarray) -> float:
    """The deviation of JPEG's errors, which `noise_level` misses, as they have no fine grain.

    They differ from block to block, so they show as steps at every eighth row and column. It is
    zero if there are no such steps, or too few blocks to tell.
    """
    if min(grey.shape) < _BLOCK**2:
        return 0.0
    excess = []
    for image in (grey, grey.T):
        steps = np.square(np.diff(image, 3, axis=0)).mean(axis=1)
        phases = [np.median(steps[first::_BLOCK]) for first in range(_BLOCK)]
        if max(phases) <= _BLOCKY * np.median(phases):
            return 0.0
        excess.append(max(phases) - np.median(phases))
    # A step between two errors has twice their variance, and a third difference doubles it.
    return float(np.sqrt(min(excess) / 8))


def taper(side: int) -> np.ndarray:
    """A Hann window of unit energy."""
    window = np.hanning(side + 2)[1:-1].astype(np.float32)
    return window / np.linalg.norm(window)


def power_spectrum(image: np.ndarray, side: int) -> np.ndarray:
    """The mean over channels and tapered patches of `side`. White noise gives its variance."""
    patches = sliding_window_view(image, (side, side), axis=(-2, -1))
    patches = patches[..., :: side // 2, :: side // 2, :, :].reshape(-1, side, side)
    return (np.abs(fft.rfft2(patches * np.outer(taper(side), taper(side)))) ** 2).mean(axis=0)


def is_blank(grey: np.ndarray) -> bool:
    """Whether the image is one shade, give or take its noise."""
    # Averaging 25 pixels leaves a fifth of the noise, whose range is then below two deviations.
    spread = np.ptp(ndimage.uniform_filter(grey, 5)[2:-2, 2:-2])
    noise = 1e-6 + min(noise_level(grey), _MOST_NOISE)
    return bool(spread <= _BLANK_SMOOTH * noise and np.ptp(grey) <= _BLANK_RAW * noise)


def is_page(sharp: np.ndarray) -> bool:
    """Whether the image is mostly of one shade, with thin marks on it."""
    marks = np.abs(sharp - np.median(sharp))
    paper = marks < _PAPER_BAND * contrast(sharp)
    strokes = marks[ndimage.maximum_filter(paper, _STROKE)]
    return bool(paper.mean() > _LEAST_PAPER and strokes.sum() > _LEAST_STROKES * marks.sum())


def ink(grey: np.ndarray, white: float) -> tuple[np.ndarray, float]:
    """How far each pixel is from the paper, be that light or dark, and how far it could be."""
    dark, usual, light = map(float, np.percentile(ndimage.gaussian_filter(grey, 1.5), [1, 50, 99]))
    return (light - grey, light) if light - usual < usual - dark else (grey - dark, white - dark)


def best_crop(grey: np.ndarray, side: int) -> tuple[slice, slice]:
    """The window of about `side`² pixels that says most about the kernel.

    An edge shows the blur only across itself, so a window scores by its gradients in their
    weakest direction. Clipped highlights break the model, and count for almost nothing.
    """
    height = min(grey.shape[0], max(side, side**2 // grey.shape[1]))
    width = min(grey.shape[1], side**2 // height)
    if grey.size <= _WORTH_CROPPING * side**2 or min(grey.shape) < _CELL:
        return slice(0, grey.shape[0]), slice(0, grey.shape[1])
    rows, columns = (length // _CELL for length in grey.shape)
    whole = grey[: rows * _CELL, : columns * _CELL]
    coarse = _cells(whole, 4)  # averaging leaves edges and removes noise
    down, across = np.gradient(coarse)
    clipped = (coarse > _CLIPPED) & (np.median(coarse) < _PAPER)
    usable = np.where(ndimage.maximum_filter(clipped, 7), 1e-3, 1)
    span = (height // _CELL, width // _CELL)
    xx, yy, xy = (
        _windows(_cells(product * usable, _CELL // 4), span)
        for product in (across**2, down**2, across * down)
    )
    weakest = xx + yy - np.hypot(xx - yy, 2 * xy)
    score = weakest + 1e-3 * (xx + yy)  # edges in one direction beat none
    row, column = np.unravel_index(np.argmax(score), score.shape)
    top = min(int(row) * _CELL, grey.shape[0] - height)
    left = min(int(column) * _CELL, grey.shape[1] - width)
    return slice(top, top + height), slice(left, left + width)


def _cells(image: np.ndarray, size: int) -> np.ndarray:
    return image.reshape(len(image) // size, size, -1, size).mean(axis=(1, 3))


def _windows(cells: np.ndarray, span: tuple[int, int]) -> np.ndarray:
    """The sum of every window of `span` cells."""
    for axis, length in enumerate(span):
        cells = sliding_window_view(cells, length, axis).sum(axis=-1)
    return cells
