"""A periodic canvas with the image in its corner, on which convolution is a product of spectra.

The margin is as wide as the kernel and holds no data: solvers treat it as unknown, so that
opposite borders never blur into each other.
"""

import numpy as np
from scipy import fft


class Canvas:
    def __init__(self, shape: tuple[int, ...], margin: int) -> None:
        height, width = shape[-2:]
        self.shape = (_fast(height + margin), _fast(width + margin))
        self.interior = np.s_[..., :height, :width]
        across = np.exp(2j * np.pi * fft.rfftfreq(self.shape[1])) - 1
        down = np.exp(2j * np.pi * fft.fftfreq(self.shape[0]))[:, None] - 1
        # The spectra of ∇ (forward differences across and down) and of ∇ᵀ∇.
        self.differences = np.array(np.broadcast_arrays(across, down), np.complex64, order="C")
        self.laplacian = (np.abs(self.differences) ** 2).sum(axis=0)

    def extend(self, image: np.ndarray) -> np.ndarray:
        """`image`, with a margin that fades from each border to the opposite one."""
        for axis in (-2, -1):
            image = np.moveaxis(image, axis, -1)
            gap = self.shape[axis] - image.shape[-1]
            ramp = np.arange(1, gap + 1, dtype=np.float32) / (gap + 1)
            fade = image[..., -1:] * (1 - ramp) + image[..., :1] * ramp
            image = np.moveaxis(np.concatenate([image, fade], axis=-1), -1, axis)
        return np.ascontiguousarray(image)

    def mean(self, values: np.ndarray) -> float:
        """The mean over all frequencies of real `values`, given on the half that rfft2 keeps."""
        columns = values.sum(axis=0, dtype=np.float64)
        mirrored = columns[1 : (self.shape[1] + 1) // 2]
        return float(columns.sum() + mirrored.sum()) / (self.shape[0] * self.shape[1])

    def invert(self, spectrum: np.ndarray) -> np.ndarray:
        """The image of a spectrum, which this overwrites."""
        return fft.irfft2(spectrum, self.shape, overwrite_x=True)


def transfer(kernel: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The spectrum of `kernel` on a periodic grid of `shape`, with its middle at the origin."""
    grid = np.zeros(shape, np.float32)
    grid[_about_origin(len(kernel))] = kernel
    return fft.rfft2(grid)


def near_origin(grid: np.ndarray, size: int) -> np.ndarray:
    """The `size` × `size` values of a periodic grid around its origin."""
    return grid[_about_origin(size)]


def _about_origin(size: int) -> tuple[np.ndarray, ...]:
    offsets = np.arange(size) - size // 2
    return np.ix_(offsets, offsets)


def _fast(length: int) -> int:
    return int(fft.next_fast_len(length, real=True))


def power(spectrum: np.ndarray) -> np.ndarray:
    return np.square(spectrum.real) + np.square(spectrum.imag)


def energy(values: np.ndarray) -> float:
    return float(np.square(values).sum(dtype=np.float64))
