"""How likely a kernel makes the blurred image, over all sharp images, and steps to a likelier one.

The L0 objective judges a kernel by its one best image, and so often prefers no blur at all. The
marginal likelihood has no such bias. Expectation propagation approximates it: a prior and the blur
take turns, and each hands the other a Gaussian belief about the sharp image.
Under such a belief the frequencies of y are independent, which makes the kernel's step cheap.
"""

import math

import numpy as np
from scipy import fft

from re_dist.deblurring import kernel as kernels
from re_dist.deblurring.beliefs import Belief, SparseEdges
from re_dist.deblurring.canvas import Canvas, near_origin, power, transfer

_FIRST_MARGIN_STEPS = 10  # more fit the unknown margin better before the first round
_MOMENTUM = 1.0  # lower overshoots less, and takes longer to move by a fraction of a pixel
_EARLY_ROUNDS = 3  # with no momentum and no faint rim; fewer overshoot, and keep the start's haze


class Evidence:
    """Holds a kernel, and a belief about the sharp image under `prior`.

    `cost` is the negative log likelihood a pixel, up to a constant. Compare it only between kernels
    of one size on one image.
    """

    def __init__(
        self,
        blurred: np.ndarray,
        kernel: np.ndarray,
        noise: float,
        prior: type[Belief] = SparseEdges,
    ) -> None:
        self.kernel = kernel
        self.cost = math.inf
        self._canvas = canvas = Canvas(blurred.shape, len(kernel))
        self._area = math.prod(canvas.shape)
        self._noise = noise**2
        self._blur = transfer(kernel, canvas.shape)
        self._data = fft.rfft2(canvas.extend(blurred))
        self._belief = prior(canvas, blurred)
        self._fit_margin(_FIRST_MARGIN_STEPS)

    def settle(self, rounds: int) -> None:
        """Update the belief and `cost`, and leave the kernel as it is."""
        for _ in range(rounds):
            self._fit_margin(1)
            self._propagate()

    def refine(self, rounds: int, *, symmetric: bool = False) -> None:
        """Improve the kernel. It may be held equal to its rotation by 180 degrees."""
        last = self.kernel
        for i in range(rounds):
            kernel = reached = kernels.newton_step(self.kernel, *self._derivatives())
            late = i >= _EARLY_ROUNDS
            if late:
                kernel = np.maximum(reached + _MOMENTUM * (reached - last), 0)
            last = reached
            if symmetric:
                self.kernel = kernels.clean(kernel + kernel[::-1, ::-1])
            else:
                self.kernel = kernels.trim(kernel) if late else kernels.clean(kernel)
            self._blur = transfer(self.kernel, self._canvas.shape)
            self.settle(1)

    def _prediction(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By frequency: the variance of I, the precision of y, and y less its expected value."""
        variances = self._belief.variances
        precision = 1 / (power(self._blur) * variances + self._noise)
        return variances, precision, self._data - self._blur * self._belief.mean

    def _fit_margin(self, steps: int) -> None:
        """Move the data outside the frame to their likeliest values, by conjugate gradients."""
        _, precision, error = self._prediction()

        def outside(spectrum: np.ndarray) -> np.ndarray:
            image = self._canvas.invert(spectrum * precision)
            image[self._canvas.interior] = 0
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
        canvas, belief = self._canvas, self._belief
        variances, precision, error = self._prediction()
        posterior = canvas.invert(belief.mean + self._blur.conj() * error * (variances * precision))
        misfit = canvas.mean(power(error) * precision / self._area - np.log(precision))
        self.cost = misfit / 2 + belief.update(posterior, self._noise * canvas.mean(precision))

    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The expected curvature and the slope of the cost in the kernel, under today's belief."""
        variances, precision, error = self._prediction()
        precision[0, 0] = 0  # the sum of the kernel is fixed
        variances = variances * precision
        precision /= self._area
        slope = self._blur * (variances * (1 - power(error) * precision))
        slope -= error * self._belief.mean.conj() * precision
        curvature = power(self._belief.mean) * precision + 2 * power(self._blur) * variances**2
        size, invert = len(self.kernel), self._canvas.invert
        return near_origin(invert(curvature), 2 * size - 1), near_origin(invert(slope), size)
