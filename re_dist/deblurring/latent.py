"""The sharp image under an L0 prior, by half-quadratic splitting."""

import numba
import numpy as np
from scipy import fft

from re_dist.deblurring.canvas import Canvas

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
        _pull(image, edges, penalty, anchor, darkest, pull)
        solved = fft.rfft2(pull)
        _divide(solved, matched, power, canvas.laplacian, penalty, anchor)
        image = canvas.invert(solved)
        threshold /= 2
    return image


@numba.njit(cache=True, nogil=True, fastmath=True)
def keep_edges(image: np.ndarray, threshold: float, edges: np.ndarray) -> None:
    """edges: (2, h, w) ← differences across and down, zero where |∇I|² is below `threshold`."""
    height, width = image.shape
    least = np.float32(threshold)
    for i in range(height):
        row, below, across, down = image[i], image[(i + 1) % height], edges[0, i], edges[1, i]
        for j in range(width - 1):
            across[j] = row[j + 1] - row[j]
        across[-1] = row[0] - row[-1]
        for j in range(width):
            u, v = across[j], below[j] - row[j]
            kept = np.float32(u * u + v * v >= least)
            across[j], down[j] = u * kept, v * kept


@numba.njit(cache=True, nogil=True, fastmath=True)
def _pull(
    image: np.ndarray,
    edges: np.ndarray,
    penalty: float,
    anchor: float,
    darkest: float,
    out: np.ndarray,
) -> None:
    """out ← penalty·∇ᵀedges + anchor·(image, zero where its square is below `darkest`)."""
    height, width = image.shape
    a, b, least = np.float32(penalty), np.float32(anchor), np.float32(darkest)
    for i in range(height):
        row, across, down, above, line = image[i], edges[0, i], edges[1, i], edges[1, i - 1], out[i]
        line[0] = across[-1]
        for j in range(width - 1):
            line[j + 1] = across[j]
        for j in range(width):
            kept = row[j] * np.float32(row[j] * row[j] >= least)
            line[j] = a * (line[j] - across[j] + above[j] - down[j]) + b * kept


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _divide(
    pull: np.ndarray,
    matched: np.ndarray,
    power: np.ndarray,
    laplacian: np.ndarray,
    penalty: float,
    anchor: float,
) -> None:
    a, b = np.float32(penalty), np.float32(anchor)
    for i in range(pull.shape[0]):
        for j in range(pull.shape[1]):
            scale = np.float32(1) / (power[i, j] + a * laplacian[i, j] + b)
            total = pull[i, j] + matched[i, j]
            pull[i, j] = complex(total.real * scale, total.imag * scale)
