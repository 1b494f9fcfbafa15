"""The sharp image under an L0 prior, by half-quadratic splitting."""

import numpy as np
from scipy import fft

from re_dist.deblurring.canvas import Canvas
from re_dist.deblurring.splitting import divide, keep_edges, pull_towards

ZERO = 2e-4
"""The splitting ends at this threshold, so a squared value below it counts as zero."""

_FIRST_THRESHOLD = 0.5  # higher admits edges more gradually, at an FFT pair for each doubling
_MAX_INTENSITY_PENALTY = 8.0  # higher enforces ‖I‖₀ harder, and lets the image move less


def solve_latent(
    canvas: Canvas,
    data: np.ndarray,
    spectrum: np.ndarray,
    blur: np.ndarray,
    weight: float,
    intensities: bool,
) -> np.ndarray:
    """Lower ‖I ⊗ k − data‖² + weight·(‖∇I‖₀ + ‖I‖₀), the last term only with `intensities`.

    `spectrum` and `blur` are the transforms of `data` and k. Pan et al. nest one continuation
    in the other; raising both penalties together takes 12 FFT pairs instead of about 240.
    """
    matched = blur.conj() * spectrum
    power = np.abs(blur) ** 2
    edges = np.empty((2, *canvas.shape), np.float32)
    pull = np.empty(canvas.shape, np.float32)
    image = data
    threshold = _FIRST_THRESHOLD
    while threshold > ZERO:
        penalty = weight / threshold
        anchor = min(penalty, _MAX_INTENSITY_PENALTY)
        darkest, anchor = weight / anchor, anchor * intensities
        keep_edges(image, threshold, edges)
        pull_towards(image, edges, penalty, anchor, darkest, pull)
        solved = fft.rfft2(pull)
        divide(solved, matched, power, canvas.laplacian, penalty, anchor)
        image = canvas.invert(solved)
        threshold /= 2
    return image
