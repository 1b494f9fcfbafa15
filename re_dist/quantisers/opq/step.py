"""One step of OPQ: the workers rotate, expand and assign; the driver averages, then rotates."""

from dataclasses import dataclass

import numpy as np

from re_dist.common.arrays import stored_as
from re_dist.core.loop import Fit
from re_dist.core.schedule import Step
from re_dist.core.sharded import BLOCK
from re_dist.quantisers.opq import procrustes
from re_dist.quantisers.opq.model import ProductQuantiser
from re_dist.quantisers.opq.sweep import Crossing, Statistics, Sweep
from re_dist.vectors.expansion import History, next_average
from re_dist.vectors.normalisation import Normalisation
from re_dist.vectors.refill import refill_codebooks
from re_dist.vectors.sums import Units, units_for
from re_dist.vectors.tables import largest

LEAST_INT8_DIMENSION = 256
"""Shorter rows spend little of a step on their rotation."""
LEAST_INT8_LOSS = 0.05
"""Rounding adds about 0.1% of the rows' variance, so the codes must lose far more than that."""


@dataclass(frozen=True)
class Parameters:
    """After `t` steps. Rotations are (d′, d′), and codebooks (M, K, length), normalised."""

    t: int
    rotation: np.ndarray
    previous: np.ndarray  # the rotation before it
    codebooks: np.ndarray
    history: History
    mean_rotation: np.ndarray = stored_as("mean rotation")
    bound: float = stored_as("reach")  # the largest value that any codeword has had
    loss: float = 0.0  # the last error, as a share of the rows' mean square

    @classmethod
    def first(cls, rotation: np.ndarray, codebooks: np.ndarray) -> "Parameters":
        history = History.first(codebooks)
        return cls(0, rotation, rotation, codebooks, history, rotation, largest(codebooks))


@dataclass(frozen=True)
class OPQProblem:
    """Quantises x̃·basis·R. `basis`: (d, d′) pads or projects, and stays; R is fitted.

    Without `rotates`, R stays too. `remembers` keeps the codes that an expansion needs.
    """

    normalisation: Normalisation
    n: int
    basis: np.ndarray
    seed: int
    rotates: bool = True
    remembers: bool = True
    stores_residuals: bool = False
    exact_search: bool = False

    def sweep(self, now: Parameters, step: Step) -> Sweep:
        """ŷ ← x + α·r; each part of ŷ·R goes to its nearest codeword; ŷ·R is summed by codeword."""
        matrix = (self.basis @ now.rotation).astype(np.float32)
        return Sweep(
            self.normalisation,
            step,
            self._units(now, step),
            None if np.array_equal(matrix, np.eye(*matrix.shape)) else matrix,
            now.codebooks,
            now.history.after(now.codebooks, step) if self.remembers else None,
            (now.previous.T @ now.rotation).astype(np.float32) if self.stores_residuals else None,
            procrustes.crossing(now.codebooks) if self.rotates else Crossing.NONE,
            self.exact_search,
            self._uses_int8(now, step),
        )

    def update(self, now: Parameters, step: Step, sums: Statistics) -> tuple[Parameters, Fit]:
        """Each codeword goes to the mean of its parts, and R brings ŷ nearest to them."""
        units, history = self._units(now, step), now.history.after(now.codebooks, step)
        mass, blend, t = sums.mass, history.blend, now.t + 1
        means = (
            now.codebooks + sums.shifts / (np.where(mass > 0, mass, 1) * units.vector)[..., None]
        )
        rotation, mean = now.rotation, next_average(now.mean_rotation, now.rotation, blend, step)
        if self.rotates:
            cross = procrustes.cross_product(sums, units, means)
            if not self.stores_residuals:
                cross += procrustes.drift(cross, rotation, mean, step.alpha * blend.sum())
            rotation = rotation @ procrustes.increment(cross)

        codebooks, errors = means.astype(np.float32), sums.errors / units.coarse
        rng = np.random.default_rng([self.seed, t])
        refilled = refill_codebooks(now.codebooks, codebooks, mass, errors, rng)
        history.averages[refilled] = codebooks[refilled]
        bound = max(now.bound, largest(codebooks))
        loss = float(errors.sum() / (errors.sum() + (mass * np.square(means).sum(2)).sum() or 1))
        new = Parameters(t, rotation, now.rotation, codebooks, history, mean, bound, loss)
        error = errors.sum() / mass[0].sum() / self.normalisation.scale**2
        return new, Fit(error, False if refilled.any() else None, self.n)

    def model(self, ended: Parameters) -> ProductQuantiser:
        """The codewords take in the normalisation, so users apply the rotation alone."""
        rotation = (self.basis @ ended.rotation).astype(self.normalisation.dtype)
        codewords = ended.codebooks.astype(np.float64) / self.normalisation.scale
        centre = self.normalisation.centre.astype(np.float64) @ rotation
        codewords += centre.reshape(len(codewords), 1, -1)
        return ProductQuantiser(rotation, codewords.astype(self.normalisation.dtype))

    def _uses_int8(self, now: Parameters, step: Step) -> bool:
        expands = step.alpha > 0 and not (self.stores_residuals or self.exact_search)
        return expands and len(now.rotation) >= LEAST_INT8_DIMENSION and now.loss > LEAST_INT8_LOSS

    def _units(self, now: Parameters, step: Step) -> Units:
        bound = len(self.basis) ** 0.5 + now.bound
        expanded = bound * (1 + step.alpha * (1 + self.stores_residuals * len(self.basis) ** 0.5))
        # A block is added as one term, which must stay below 2⁵¹ units.
        return units_for(
            self.n,
            2 * expanded * max(1, 2**12 * BLOCK / self.n),
            2 * expanded * bound * self.basis.shape[1] ** 0.5,
        )
