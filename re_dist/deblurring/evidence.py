"""How likely a kernel makes the blurred image, over all sharp images, and steps to a likelier one.

The L0 objective judges a kernel by its one best image, and so often prefers no blur at all. The
marginal likelihood has no such bias. Expectation propagation approximates it: a sparse prior on the
gradients and the blur take turns, and each hands the other a Gaussian belief about ∇I.
Under such a belief the frequencies of y are independent, which makes the kernel's step cheap.
"""

import math

import numpy as np
from scipy import fft

from re_dist.deblurring import kernel as kernels
from re_dist.deblurring.canvas import Canvas, near_origin, transfer

# The prior is an even mixture of Gaussians with these variances, for an image of unit contrast.
_VARIANCES = np.geomspace(1e-6, 1, 11)
_DAMPING = 0.7  # the share of a new belief that is taken; higher settles sooner, or oscillates
_MOST_KEPT = 0.95  # of a belief's variance by the prior; at 1 the next belief would be flat
_FIRST_MARGIN_STEPS = 10  # more fit the unknown margin better before the first round
# A table over |∇I|² is indexed by the leading bits of its float32, which give 8 steps an octave.
_DROPPED_BITS, _FIRST_ENTRY, _ENTRIES = 20, 97 * 8, 36 * 8
_TABLE = (((np.arange(_ENTRIES, dtype=np.int32) + _FIRST_ENTRY) * 2 + 1) << _DROPPED_BITS - 1).view(
    np.float32
)


class Evidence:
    """Holds a kernel, and the belief that ∇I is `_gradients`, give or take `_variance`.

    `cost` is the negative log likelihood a pixel, up to a constant. Compare it only between kernels
    of one size on one image, after the same number of rounds.
    """

    def __init__(self, blurred: np.ndarray, kernel: np.ndarray, noise: float) -> None:
        self.kernel = kernel
        self.cost = math.inf
        self._canvas = canvas = Canvas(blurred.shape, len(kernel))
        self._area = math.prod(canvas.shape)
        self._noise = noise**2
        self._laplacian = np.maximum(canvas.laplacian, np.float32(1e-6))
        self._blur = transfer(kernel, canvas.shape)
        self._data = fft.rfft2(canvas.extend(blurred))
        self._gradients = np.zeros((2, *canvas.shape), np.float32)
        self._believed = np.zeros_like(self._data)  # the spectrum of the image with those gradients
        self._believed[0, 0] = self._data[0, 0]
        spread = sum(float(np.square(np.diff(blurred, axis=axis)).mean()) for axis in (0, 1))
        self._variance = 4 * spread + self._noise
        self._fit_margin(_FIRST_MARGIN_STEPS)

    def settle(self, rounds: int) -> None:
        """Update the belief and `cost`, and leave the kernel as it is."""
        for _ in range(rounds):
            self._fit_margin(1)
            self._propagate()

    def refine(self, rounds: int, *, symmetric: bool = False, centred: bool = False) -> None:
        """Improve the kernel. It may be held equal to its half turn, or centred on a pixel."""
        for _ in range(rounds):
            kernel = kernels.newton_step(self.kernel, *self._derivatives(), centred)
            self.kernel = kernels.clean(kernel + kernel[::-1, ::-1] if symmetric else kernel)
            self._blur = transfer(self.kernel, self._canvas.shape)
            self.settle(1)

    def _prediction(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By frequency: the variance of I, the precision of y, and y less its expected value."""
        doubt = self._variance / self._laplacian
        precision = 1 / (_power(self._blur) * doubt + self._noise)
        return doubt, precision, self._data - self._blur * self._believed

    def _fit_margin(self, steps: int) -> None:
        """Move the data outside the frame to their likeliest values, by conjugate gradients."""
        _, precision, error = self._prediction()

        def outside(spectrum: np.ndarray) -> np.ndarray:
            image = self._canvas.invert(spectrum * precision)
            image[self._canvas.frame] = 0
            return image

        direction = residual = -outside(error)
        for _ in range(steps):
            spectrum = fft.rfft2(direction)
            response, size = outside(spectrum), np.vdot(residual, residual)
            if not (curvature := np.vdot(direction, response)) > 0:
                return
            self._data += size / curvature * spectrum
            residual = residual - size / curvature * response
            direction = residual + np.vdot(residual, residual) / size * direction

    def _propagate(self) -> None:
        canvas, old, variance = self._canvas, self._gradients, self._variance
        doubt, precision, error = self._prediction()
        image = canvas.invert(self._believed + self._blur.conj() * error * (doubt * precision))
        # What the data alone say of ∇I is the posterior, with the old belief divided out.
        kept = self._noise * canvas.mean(precision) / 2
        news = (np.array([np.roll(image, -1, 1), np.roll(image, -1, 0)]) - image - old) / (1 - kept)
        seen, seen_variance = old + news, variance * kept / (1 - kept)
        shrinkage, left, prior_cost = _shrink(np.square(seen).sum(axis=0), seen_variance)

        misfit = canvas.mean(_power(error) * precision / self._area - np.log(precision))
        curl = _energy(old) - canvas.mean(_power(self._believed) * canvas.laplacian)
        both = variance + seen_variance
        overlap = math.log(variance / both**2) - _energy(news) / self._area / both
        self.cost = prior_cost + (misfit + curl / self._area / variance + overlap) / 2

        left = min(left, _MOST_KEPT)
        self._gradients = new = (1 - _DAMPING) * old + seen * (
            (shrinkage - left) * (_DAMPING / (1 - left))
        )
        self._variance += _DAMPING * (seen_variance * left / (1 - left) - variance)
        divergence = np.roll(new[0], 1, 1) - new[0] + np.roll(new[1], 1, 0) - new[1]
        self._believed = fft.rfft2(divergence) * (1 / self._laplacian)
        self._believed[0, 0] = self._data[0, 0]

    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The expected curvature and the slope of the cost in the kernel, under today's belief."""
        doubt, precision, error = self._prediction()
        precision[0, 0] = 0  # the sum of the kernel is fixed
        doubt *= precision
        precision /= self._area
        slope = self._blur * (doubt * (1 - _power(error) * precision))
        slope -= error * self._believed.conj() * precision
        curvature = _power(self._believed) * precision + 2 * _power(self._blur) * doubt**2
        size, invert = len(self.kernel), self._canvas.invert
        return near_origin(invert(curvature), 2 * size - 1), near_origin(invert(slope), size)


def _shrink(squares: np.ndarray, variance: float) -> tuple[np.ndarray, float, float]:
    """The prior's answer to gradients of size √`squares` that were seen with this `variance`.

    It is the factor that gives each one's posterior mean, the mean share of the variance that is
    left, and the mean negative log likelihood.
    """
    entries = np.clip((squares.view(np.int32) >> _DROPPED_BITS) - _FIRST_ENTRY, 0, _ENTRIES - 1)
    entries = entries.astype(np.intp)
    shares = np.bincount(entries.ravel(), minlength=_ENTRIES) / squares.size
    factors = _VARIANCES / (_VARIANCES + variance)
    # An image has one unknown a pixel, not two, so a component is normalised in one dimension.
    weights = factors / np.sqrt(_VARIANCES) * np.exp(-_TABLE[:, None] / 2 / (_VARIANCES + variance))
    totals = weights.sum(axis=1)
    mean, square = weights @ factors / totals, weights @ factors**2 / totals
    left = shares @ (mean + (square - mean**2) * _TABLE / 2 / variance)
    return mean.astype(np.float32).take(entries), float(left), float(-shares @ np.log(totals))


def _power(spectrum: np.ndarray) -> np.ndarray:
    return np.square(spectrum.real) + np.square(spectrum.imag)


def _energy(values: np.ndarray) -> float:
    return float(np.square(values).sum(dtype=np.float64))
