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
from re_dist.vectors.expansion import DEPTH, next_average, next_blend
from re_dist.vectors.normalisation import Normalisation
from re_dist.vectors.refill import refill_books
from re_dist.vectors.sums import Units, units_for

LEAST_ROUGH_DIMENSION = 256
"""Shorter rows spend little of a step on their rotation."""
LEAST_ROUGH_LOSS = 0.05
"""Rounding adds about 0.1% of the rows' variance, so the codes must lose far more than that."""


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """After `t` steps. Rotations are (d′, d′), and codebooks (M, K, length) in the frame."""

    t: int
    rotation: np.ndarray
    previous: np.ndarray  # the rotation before it
    mean_rotation: np.ndarray = stored_as("mean rotation")
    codebooks: np.ndarray
    averages: np.ndarray  # with `blend`, these rebuild r from a row's history
    blend: np.ndarray
    reach: float  # the largest value that any codeword has had, which bounds the sums
    loss: float = 0.0  # the last error, as a share of the rows' mean square

    @classmethod
    def first(cls, rotation: np.ndarray, codebooks: np.ndarray) -> "Parameters":
        return cls(
            t=0,
            rotation=rotation,
            previous=rotation,
            mean_rotation=rotation,
            codebooks=codebooks,
            averages=codebooks,
            blend=np.zeros(DEPTH),
            reach=float(np.abs(codebooks).max()),
        )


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
        matrix, blend = (self.basis @ now.rotation).astype(np.float32), next_blend(now.blend, step)
        return Sweep(
            self.normalisation,
            step,
            self._units(now, step),
            None if np.array_equal(matrix, np.eye(*matrix.shape)) else matrix,
            now.codebooks,
            next_average(now.averages, now.codebooks, blend, step) if self.remembers else None,
            blend,
            (now.previous.T @ now.rotation).astype(np.float32) if self.stores_residuals else None,
            procrustes.crossing(now.codebooks) if self.rotates else Crossing.NONE,
            self.exact_search,
            self._is_rough(now, step),
        )

    def update(self, now: Parameters, step: Step, sums: Statistics) -> tuple[Parameters, Fit]:
        """Each codeword goes to the mean of its parts, and R turns to bring ŷ nearest to them."""
        units, blend, t = self._units(now, step), next_blend(now.blend, step), now.t + 1
        mass = sums.mass
        means = (
            now.codebooks + sums.shifts / (np.where(mass > 0, mass, 1) * units.vector)[..., None]
        )
        rotation, mean = now.rotation, next_average(now.mean_rotation, now.rotation, blend, step)
        if self.rotates:
            cross = procrustes.cross_product(sums, units, means)
            if not self.stores_residuals:
                cross += procrustes.drift(cross, rotation, mean, step.alpha * blend.sum())
            rotation = rotation @ procrustes.turn(cross)

        codebooks, errors = means.astype(np.float32), sums.errors / units.coarse
        rng = np.random.default_rng([self.seed, t])
        refilled = refill_books(now.codebooks, codebooks, mass, errors, rng)
        averages = next_average(now.averages, now.codebooks, blend, step)
        averages[refilled] = codebooks[refilled]
        new = Parameters(
            t=t,
            rotation=rotation,
            previous=now.rotation,
            mean_rotation=mean,
            codebooks=codebooks,
            averages=averages,
            blend=blend,
            reach=max(now.reach, float(np.abs(codebooks).max())),
            loss=float(errors.sum() / (errors.sum() + (mass * np.square(means).sum(2)).sum() or 1)),
        )
        error = errors.sum() / mass[0].sum() / self.normalisation.scale**2
        return new, Fit(error, False if refilled.any() else None, self.n)

    def model(self, ended: Parameters) -> ProductQuantiser:
        """Out of the frame: the codewords take in the centre, so users apply the rotation alone."""
        rotation = (self.basis @ ended.rotation).astype(self.normalisation.dtype)
        words = ended.codebooks.astype(np.float64) / self.normalisation.scale
        words += (self.normalisation.centre.astype(np.float64) @ rotation).reshape(
            len(words), 1, -1
        )
        return ProductQuantiser(rotation, words.astype(self.normalisation.dtype))

    def _is_rough(self, now: Parameters, step: Step) -> bool:
        expands = step.alpha > 0 and not (self.stores_residuals or self.exact_search)
        return (
            expands and len(now.rotation) >= LEAST_ROUGH_DIMENSION and now.loss > LEAST_ROUGH_LOSS
        )

    def _units(self, now: Parameters, step: Step) -> Units:
        reach = len(self.basis) ** 0.5 + now.reach
        largest = reach * (1 + step.alpha * (1 + self.stores_residuals * len(self.basis) ** 0.5))
        # A block is added as one term, which must stay below 2⁵¹ units.
        return units_for(
            self.n,
            2 * largest * max(1, 2**12 * BLOCK / self.n),
            2 * largest * reach * self.basis.shape[1] ** 0.5,
        )
