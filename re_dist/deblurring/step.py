"""One round of Pan et al.'s alternation, at one scale, fitted to the expanded image.

The objective is ‖I ⊗ k − y‖² + λ·(‖∇I‖₀ + ‖I‖₀) + γ·‖k‖².
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from re_dist.core.expansion import Expansion
from re_dist.core.loop import Fit
from re_dist.core.schedule import Step
from re_dist.deblurring import kernel as kernels
from re_dist.deblurring.canvas import Canvas, energy, near_origin, transfer
from re_dist.deblurring.latent import ZERO, solve_latent
from re_dist.deblurring.splitting import keep_edges

_STRONG_EDGE = 2.0  # of λ; higher keeps leftover blur out of the kernel's fit, on fewer edges


@dataclass(frozen=True)
class Prior:
    """`weight` is λ and `kernel_weight` γ. Without `intensities` the objective has no ‖I‖₀."""

    weight: float
    intensities: bool
    kernel_weight: float = 2.0


class Alternation:
    """Holds θ = (latent, kernel) for one grey image, whose values lie from 0 to `white`."""

    def __init__(self, blurred: np.ndarray, kernel: np.ndarray, prior: Prior, white: float) -> None:
        self.kernel = kernel
        self.prior = prior
        self._blurred = blurred
        self._white = white
        self._canvas = Canvas(blurred.shape, len(kernel))
        self._blur = transfer(kernel, self._canvas.shape)
        # f(θ) on the whole canvas. Its margin stands in for the data that lie outside the frame.
        self._model = self.latent = self._canvas.extend(blurred)
        self._residual = np.zeros_like(blurred)
        self._edges = np.empty((2, *self._canvas.shape), np.float32)
        self._expansion = Expansion()

    def advance(self, step: Step) -> Fit:
        # Weighting the data term by μ is dividing the other weights by μ.
        weight = self.prior.weight / step.mu
        spectrum = self._fit_latent(
            self._blurred + self._expansion.push(self._residual, step), weight
        )
        self._fit_kernel(spectrum, weight, self.prior.kernel_weight / step.mu)
        self._predict()
        return Fit(self._objective())

    def _fit_latent(self, target: np.ndarray, weight: float) -> np.ndarray:
        """Returns the spectrum of `target` with its margin."""
        data = self._model
        data[self._canvas.interior] = target
        spectrum = fft.rfft2(data)
        latent = solve_latent(
            self._canvas, data, spectrum, self._blur, weight, self.prior.intensities
        )
        self.latent = np.clip(latent, 0, self._white, out=latent)
        return spectrum

    def _fit_kernel(self, spectrum: np.ndarray, weight: float, kernel_weight: float) -> None:
        canvas, size = self._canvas, len(self.kernel)
        # Weak gradients are leftover blur and noise, which would draw the kernel to a point.
        keep_edges(self.latent, _STRONG_EDGE * weight, self._edges)
        height, width = self._blurred.shape
        self._edges[:, height - 1 :] = self._edges[:, :, width - 1 :] = 0  # the margin is a guess
        edges = fft.rfft2(self._edges)
        gram = near_origin(canvas.invert((edges * edges.conj()).sum(axis=0)), 2 * size - 1)
        target = canvas.invert((edges.conj() * canvas.differences).sum(axis=0) * spectrum)
        fitted = kernels.fit(self.kernel, gram, near_origin(target, size), kernel_weight)
        if not self._edges.any() or not fitted.any():
            return
        centred, offset = kernels.centre(kernels.clean(fitted), size)
        self.kernel = centred / centred.sum()
        self._blur = transfer(self.kernel, canvas.shape)
        self.latent = np.roll(self.latent, offset, axis=(0, 1))

    def _predict(self) -> None:
        self._model = self._canvas.invert(fft.rfft2(self.latent) * self._blur)
        self._residual = self._blurred - self._model[self._canvas.interior]

    def _objective(self) -> float:
        keep_edges(self.latent, ZERO, self._edges)
        count = np.count_nonzero(self._edges[self._canvas.interior].any(axis=0))
        if self.prior.intensities:
            count += np.count_nonzero(self.latent[self._canvas.interior] >= ZERO**0.5)
        priors = self.prior.weight * count + self.prior.kernel_weight * energy(self.kernel)
        return energy(self._residual) + float(priors)
