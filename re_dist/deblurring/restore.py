"""The final, non-blind pass: ADMM on a robust data term, total variation and the range [0, 1].

Each of the three holds back one source of ringing: pixels that the kernel does not explain,
frequencies that it wiped out, and overshoot beside black or white.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from re_dist.common import threads
from re_dist.deblurring.canvas import Canvas, transfer
from re_dist.deblurring.measures import contrast, noise_level
from re_dist.deblurring.splitting import DATA_PENALTY, split_data, split_edges, split_range

_TILE = 768  # pixels a side; larger wastes less on overlaps, and takes more memory
_ITERATIONS = 40  # more converge further, and take longer
_LEAST_WEIGHT = 4e-5  # of the contrast; higher holds back ringing in clean images, and texture too
_TRIAL_WEIGHT = 3e-4  # of the contrast; higher rings less under a wrong kernel, and misfits more
_TRIAL_NOISE = 3  # variances added to that weight; more keep noise out of the trial, and detail too
_NOISE_WEIGHT = 0.5  # of variance / mean gradient; higher is smoother, and lower sharper
_LEAST_GRADIENT = 0.01  # of the contrast; higher smooths nearly flat images less
_OUTLIER, _OUTLIER_NOISE = 0.01, 2  # contrasts plus deviations; lower is more robust, and softer
_SHRINKAGE = 0.04  # of the contrast, a round; higher settles strong edges sooner, and faint later


@dataclass(frozen=True)
class Smoothing:
    """`weight` is that of the total variation. A residual beyond `outlier` counts linearly."""

    weight: float
    outlier: float
    contrast: float


def choose_smoothing(sample: np.ndarray, kernel: np.ndarray) -> Smoothing:
    """Laplace gradients under Gaussian noise call for a weight of about variance / mean gradient.

    Both come from a trial restoration of sample: (c, h, w). So the variance takes in JPEG
    artefacts and the kernel's own error, and not just the sensor's noise.
    """
    trial, _, gradients, residual = trial_restoration(sample, kernel)
    residual = np.clip(residual, -trial.outlier, trial.outlier)
    deviation = max(float(residual.std()), noise_level(sample))
    gradient = float(gradients.mean()) + _LEAST_GRADIENT * trial.contrast
    weight = _NOISE_WEIGHT * deviation**2 / gradient
    return replace(trial, weight=_LEAST_WEIGHT * trial.contrast + weight)


def trial_restoration(
    sample: np.ndarray, kernel: np.ndarray
) -> tuple[Smoothing, np.ndarray, np.ndarray, np.ndarray]:
    """A restoration at a middling weight: that weight, I, |∇I| and the residual."""
    span, noise = contrast(sample), noise_level(sample)
    weight = _TRIAL_WEIGHT * span + _TRIAL_NOISE * noise**2 / span
    trial = Smoothing(weight, _OUTLIER * span + _OUTLIER_NOISE * noise, span)
    image, residual = _deconvolve(sample, kernel, trial)
    gradients = np.hypot(np.diff(image, axis=1)[:, :, 1:], np.diff(image, axis=2)[:, 1:])
    return trial, image, gradients, residual


def restore(channels: np.ndarray, kernel: np.ndarray, smoothing: Smoothing) -> np.ndarray:
    """channels: (c, h, w) in [0, 1]. Overlapping tiles bound the memory and share out the work."""
    overlap = 2 * len(kernel) + 16
    restored = np.empty_like(channels)

    def work(tile: tuple[slice, ...]) -> None:
        wide = [slice(max(0, part.start - overlap), part.stop + overlap) for part in tile]
        inner = [
            slice(a.start - b.start, a.stop - b.start) for a, b in zip(tile, wide, strict=True)
        ]
        image, _ = _deconvolve(channels[:, *wide], kernel, smoothing)
        restored[:, *tile] = image[:, *inner]

    side = max(_TILE, 4 * overlap)
    cuts = (threads.spans(n, math.ceil(n / math.ceil(n / side))) for n in channels.shape[1:])
    threads.each(work, list(itertools.product(*cuts)))
    return restored


def _deconvolve(
    blurred: np.ndarray, kernel: np.ndarray, smoothing: Smoothing
) -> tuple[np.ndarray, np.ndarray]:
    """The image and its residual, by splitting off I ⊗ k, ∇I and I."""
    canvas = Canvas(blurred.shape, len(kernel))
    blurred = np.ascontiguousarray(blurred)
    blur = transfer(kernel, canvas.shape)
    shrinkage = _SHRINKAGE * smoothing.contrast
    penalty = smoothing.weight / shrinkage
    divisor = DATA_PENALTY * np.abs(blur) ** 2 + penalty * (canvas.laplacian + 1)
    from_data, from_priors = DATA_PENALTY * blur.conj() / divisor, penalty / divisor
    image = canvas.extend(blurred)
    model = image.copy()
    data_dual, range_dual = np.zeros((2, *image.shape), np.float32)
    edge_duals, edges = np.zeros((2, 2, *image.shape), np.float32)
    sizes = np.empty(image.shape[2], np.float32)
    for _ in range(_ITERATIONS):
        split_data(model, blurred, data_dual, smoothing.outlier)
        split_edges(image, edge_duals, edges, shrinkage, sizes)
        split_range(image, range_dual, edges)
        spectrum = fft.rfft2(model) * from_data + fft.rfft2(image) * from_priors
        model = canvas.invert(spectrum * blur)
        image = canvas.invert(spectrum)
    return np.clip(image[canvas.interior], 0, 1), blurred - model[canvas.interior]
