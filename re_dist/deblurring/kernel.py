"""The blur kernel: fitted, cleaned, centred and carried between scales."""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from re_dist.deblurring.canvas import transfer

_FIT_ITERATIONS = 40  # more fit each round's kernel more exactly, and take longer
_FAINT = 0.02  # of the peak; higher removes more noise, and the blur's dim parts
_SPECK = 0.03  # of the mass; higher removes more strays, and pieces of a broken trail
_SPARE_MASS = 0.005  # that centring may cut off; more centres better, and loses more of a tail
# The mass in one pixel and in 3 × 3. Lower spares more sharp images, and misses slight blurs.
_POINT_PEAK, _POINT_CORE = 0.36, 0.75


def identity(size: int) -> np.ndarray:
    kernel = np.zeros((size, size), np.float32)
    kernel[size // 2, size // 2] = 1
    return kernel


def fit(start: np.ndarray, gram: np.ndarray, target: np.ndarray, weight: float) -> np.ndarray:
    """Lower ‖∇I ⊗ k − ∇y‖² + weight·‖k‖² over k ≥ 0.

    gram: (2n − 1, 2n − 1), the autocorrelation of ∇I. target: (n, n), its correlation with ∇y.
    They are all that the normal equations need, so an iteration never touches the image.
    """
    return _descend(start, gram, weight, 0, -target, lambda kernel: np.maximum(kernel, 0))


def newton_step(start: np.ndarray, gram: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Lower the quadratic with this `slope` at `start` and curvature `gram`, on the simplex."""
    counts = np.arange(1, start.size + 1, dtype=np.float32)

    def project(kernel: np.ndarray) -> np.ndarray:
        level = ((np.sort(kernel, axis=None)[::-1].cumsum() - 1) / counts).max()
        return np.maximum(kernel - level, 0)

    return _descend(start, gram, 0, start, slope, project)


def _descend(
    start: np.ndarray,
    gram: np.ndarray,
    weight: float,
    origin: np.ndarray | float,
    slope: np.ndarray,
    project: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Accelerated projected gradients, on a quadratic that has `slope` at `origin`."""
    n = len(start)
    grid = (fft.next_fast_len(2 * n - 1, real=True),) * 2
    normal = transfer(gram, grid).real + np.float32(weight)
    rate = 1 / normal.max()
    kernel = ahead = start
    for i in range(_FIT_ITERATIONS):
        bend = fft.irfft2(fft.rfft2(ahead - origin, grid) * normal, grid)[:n, :n]
        kernel, last = project(ahead - rate * (bend + slope)), kernel
        ahead = kernel + i / (i + 3) * (kernel - last)
    return kernel


def clean(kernel: np.ndarray) -> np.ndarray:
    """Drop faint values and stray specks, and make the rest sum to one."""
    kernel = np.where(kernel < _FAINT * kernel.max(), 0, kernel)
    labels, _ = ndimage.label(kernel, np.ones((3, 3)))
    masses = np.bincount(labels.ravel(), kernel.ravel())
    kernel[masses[labels] < min(_SPECK * masses.sum(), masses.max())] = 0
    return kernel / kernel.sum()


def trim(kernel: np.ndarray) -> np.ndarray:
    """As `clean`, but keep the faint rim of what stays. A sharp result needs that light too."""
    kernel = kernel * ndimage.maximum_filter(clean(kernel) > 0, 3)
    return kernel / kernel.sum()


def centre(kernel: np.ndarray, size: int) -> tuple[np.ndarray, tuple[int, int]]:
    """The `size` × `size` window on the centre of mass, and how far it is from the middle.

    The window stops short of that place where it would cut off a tail. It is not normalised.
    """
    padded = np.pad(kernel, size // 2)
    inner = slice(size // 2, size // 2 + len(kernel))
    held = ndimage.uniform_filter(padded, size, mode="constant")[inner, inner] * size**2
    rows, columns = np.nonzero(held >= held.max() - _SPARE_MASS)
    middle = ndimage.center_of_mass(kernel)
    best = np.argmin(np.hypot(rows - middle[0], columns - middle[1]))
    row, column = int(rows[best]), int(columns[best])
    half = len(kernel) // 2
    return padded[row : row + size, column : column + size], (row - half, column - half)


def off_centre(kernel: np.ndarray) -> np.ndarray:
    """How far down and across the centre of mass is from the middle."""
    return np.array(ndimage.center_of_mass(kernel)) - len(kernel) // 2


def balanced(kernel: np.ndarray) -> np.ndarray:
    """The same blur about the pixel of its centre of mass, in a window that just holds it."""
    offset = np.rint(off_centre(kernel)).astype(int)
    kernel = np.roll(np.pad(kernel, np.abs(offset).max()), -offset, axis=(0, 1))
    spare = min(np.min(np.nonzero(kernel)), len(kernel) - 1 - np.max(np.nonzero(kernel)))
    return kernel[spare : len(kernel) - spare, spare : len(kernel) - spare]


def recentred(kernel: np.ndarray) -> np.ndarray:
    """The same blur, moved by the fraction of a pixel that its centre of mass is off the grid."""
    offset = off_centre(kernel)
    return moved(kernel, np.rint(offset) - offset)


def moved(kernel: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The same blur, further down and across by `offset`, which may be a fraction of a pixel."""
    return clean(np.maximum(ndimage.shift(kernel, offset, mode="grid-constant"), 0))


def enlarge(kernel: np.ndarray, size: int, ratio: float) -> np.ndarray:
    """The same blur on a grid that is `ratio` times as fine."""
    at = (np.arange(size) - size // 2) / ratio + len(kernel) // 2
    grid = np.meshgrid(at, at, indexing="ij")
    larger = ndimage.map_coordinates(kernel, grid, order=1, mode="grid-constant")
    return larger / larger.sum()


def correlation(kernel: np.ndarray, other: np.ndarray) -> float:
    """The normalised cross-correlation at the best shift."""
    grid = (len(kernel) + len(other),) * 2
    overlaps = fft.irfft2(fft.rfft2(kernel, grid) * fft.rfft2(other, grid).conj(), grid)
    return float(overlaps.max() / (np.linalg.norm(kernel) * np.linalg.norm(other)))


def detached(kernel: np.ndarray) -> float:
    """The share of the light that is not in the largest connected piece, faint values aside."""
    labels, _ = ndimage.label(kernel >= _FAINT * kernel.max(), np.ones((3, 3)))
    masses = np.bincount(labels.ravel(), kernel.ravel())[1:]
    return float(1 - masses.max() / masses.sum())


def is_point(kernel: np.ndarray) -> bool:
    """Whether this spreads light no more than the lens and the pixels of a sharp picture do."""
    around = ndimage.uniform_filter(kernel, 3, mode="constant") * 9
    return bool(kernel.max() >= _POINT_PEAK and around.max() >= _POINT_CORE)
