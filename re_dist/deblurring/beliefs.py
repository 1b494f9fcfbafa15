"""The prior's side of expectation propagation: a Gaussian belief about the sharp image I.

An update takes the posterior mean of I, divides the old belief out of it to get what the data alone
say, passes that through the prior pixel by pixel, and divides the data out again.
"""

import math
from typing import Protocol

import numpy as np
from scipy import fft

from re_dist.deblurring.canvas import Canvas, energy, power

# The share of a new belief that is taken. Higher settles sooner, or oscillates.
_EDGE_DAMPING, _SHADE_DAMPING = 0.7, 0.5
_MOST_KEPT = 0.95  # of a belief's variance by the prior; at 1 the next belief would be flat

# The prior on ∇I is an even mixture of Gaussians with these variances, at unit contrast.
_VARIANCES = np.geomspace(1e-6, 1, 11)
# A table over |∇I|² is indexed by the leading bits of its float32, which give 8 steps an octave.
_DROPPED_BITS, _FIRST_ENTRY, _ENTRIES = 20, 97 * 8, 36 * 8
_TABLE = (((np.arange(_ENTRIES, dtype=np.int32) + _FIRST_ENTRY) * 2 + 1) << _DROPPED_BITS - 1).view(
    np.float32
)

_SHADES, _BINS = 160, 1024  # in the prior on I and in its table; more are finer, and slower
_HEADROOM = 0.7  # of the contrast, by which a sharp image may be darker or lighter than the blurred
_LEARNING_STEPS = 40  # more find the paper's shade more exactly, and take longer


class Belief(Protocol):
    """`mean` is the spectrum of the believed image, with its `variances` by frequency."""

    mean: np.ndarray
    variances: np.ndarray

    def __init__(self, canvas: Canvas, blurred: np.ndarray) -> None: ...

    def update(self, posterior: np.ndarray, kept: float) -> float:
        """The data left the share `kept` of the variance. Returns the prior's part of the cost."""


class SparseEdges:
    """Most gradients are small, and a few are large. That holds for any picture."""

    def __init__(self, canvas: Canvas, blurred: np.ndarray) -> None:
        self._canvas = canvas
        self._laplacian = np.maximum(canvas.laplacian, np.float32(1e-6))
        self._gradients = np.zeros((2, *canvas.shape), np.float32)
        spread = sum(float(np.square(np.diff(blurred, axis=axis)).mean()) for axis in (0, 1))
        self._variance = 4 * spread + 1e-6
        self.mean = np.zeros(canvas.laplacian.shape, np.complex64)
        self.mean[0, 0] = canvas.extend(blurred).sum()
        self.variances = self._variance / self._laplacian

    def update(self, posterior: np.ndarray, kept: float) -> float:
        canvas, old, variance = self._canvas, self._gradients, self._variance
        kept /= 2  # a pixel has two gradients
        gradients = np.array([np.roll(posterior, -1, 1), np.roll(posterior, -1, 0)]) - posterior
        news = (gradients - old) / (1 - kept)
        seen, seen_variance = old + news, variance * kept / (1 - kept)
        shrinkage, left, cost = _shrink(np.square(seen).sum(axis=0), seen_variance)

        curl = energy(old) - canvas.mean(power(self.mean) * canvas.laplacian)
        both = variance + seen_variance
        overlap = math.log(variance / both**2) - energy(news) / posterior.size / both

        left = min(left, _MOST_KEPT)
        self._gradients = new = (1 - _EDGE_DAMPING) * old + seen * (
            (shrinkage - left) * (_EDGE_DAMPING / (1 - left))
        )
        self._variance += _EDGE_DAMPING * (seen_variance * left / (1 - left) - variance)
        divergence = np.roll(new[0], 1, 1) - new[0] + np.roll(new[1], 1, 0) - new[1]
        self.mean = fft.rfft2(divergence) * (1 / self._laplacian)
        self.mean[0, 0] = posterior.sum()
        self.variances = self._variance / self._laplacian
        return cost + (curl / posterior.size / variance + overlap) / 2


class FewShades:
    """Pixels are drawn one by one from a histogram, which is learnt along the way.

    Of a page, where most pixels are paper, this says far more than sparse edges do. Of a photograph
    it says less, as it does not know that neighbours are alike.
    """

    def __init__(self, canvas: Canvas, blurred: np.ndarray) -> None:
        self._canvas = canvas
        self._shades = np.linspace(blurred.min() - _HEADROOM, blurred.max() + _HEADROOM, _SHADES)
        self._image = np.full(canvas.shape, blurred.mean(), np.float32)
        self._hold(1.0)

    def update(self, posterior: np.ndarray, kept: float) -> float:
        old, variance = self._image, self._variance
        news = (posterior - old) / (1 - kept)
        seen, seen_variance = old + news, variance * kept / (1 - kept)
        both = variance + seen_variance
        surprise = energy(news) / posterior.size / both
        # Under a wrong kernel both sides grow too sure of themselves, and would run away.
        variance, seen_variance = (each * max(surprise, 1) for each in (variance, seen_variance))
        snapped, left, cost = self._snap(seen, seen_variance)

        left = min(left, _MOST_KEPT)
        new, new_variance = (snapped - left * seen) / (1 - left), seen_variance * left / (1 - left)
        stays, comes = (1 - _SHADE_DAMPING) / variance, _SHADE_DAMPING / new_variance
        self._image = (stays * old + comes * new) / (stays + comes)
        self._hold(1 / (stays + comes))
        return cost - (math.log(both) + surprise) / 2

    def _hold(self, variance: float) -> None:
        self._variance = variance
        self.mean = fft.rfft2(self._image)
        self.variances = np.full(self.mean.shape, variance, np.float32)

    def _snap(self, seen: np.ndarray, variance: float) -> tuple[np.ndarray, float, float]:
        """The posterior mean of each pixel, and the other two values that `_shrink` gives."""
        shades = self._shades
        values, step = np.linspace(seen.min(), seen.max() + 1e-3, _BINS, retstep=True, dtype=float)
        bins = ((seen - float(values[0])) / float(step) + 0.5).astype(np.intp)
        shares = np.bincount(bins.ravel(), minlength=_BINS) / seen.size
        width = (shades[1] - shades[0]) ** 2 / 4  # each shade is a Gaussian that meets the next
        total = variance + width
        likelihoods = np.exp(-np.square(values[:, None] - shades) / 2 / total) + 1e-30
        weights = np.full(_SHADES, 1 / _SHADES)
        for _ in range(_LEARNING_STEPS):
            weights = weights * (shares / (likelihoods @ weights) @ likelihoods) + 1e-7
        totals = likelihoods @ weights
        mean, square = (likelihoods @ (weights * shades**n) / totals for n in (1, 2))
        trust = width / total
        left = shares @ (square - mean**2) * (1 - trust) ** 2 / variance + trust
        snapped = (mean + trust * (values - mean)).astype(np.float32).take(bins)
        return snapped, float(left), float(math.log(total) / 2 - shares @ np.log(totals))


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
