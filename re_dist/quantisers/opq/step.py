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
from re_dist.vectors.rotations import pads_only
from re_dist.vectors.sums import Units, units_for
from re_dist.vectors.tables import largest

LEAST_INT8_DIMENSION = 256
"""Shorter rows spend little of a step on their rotation."""
LEAST_INT8_LOSS = 0.05
"""Rounding adds about 0.1% of the rows' variance, so the codes must lose far more than that."""
UNROTATED = np.empty((0, 0))


@dataclass(frozen=True)
class Parameters:
    """After `t` steps. Codebooks are (M, K, length) and normalised.

    Rotations are (d′, d′), or `UNROTATED` in a problem that has no basis.
    """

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

    @property
    def dims(self) -> int:
        return self.codebooks.shape[0] * self.codebooks.shape[2]


@dataclass(frozen=True)
class OPQProblem:
    """Quantises x̃·basis·R. `basis`: (d, d′) pads or projects, and stays; R is fitted.

    Without `rotates`, R stays too. Plain PQ has no `basis` either, and multiplies by nothing.
    `remembers` keeps the codes that an expansion needs.
    """

    normalisation: Normalisation
    n: int
    basis: np.ndarray | None
    seed: int
    rotates: bool = True
    remembers: bool = True
    stores_residuals: bool = False
    exact_search: bool = False

    def sweep(self, now: Parameters, step: Step) -> Sweep:
        """ŷ ← x + α·r; each part of ŷ·R goes to its nearest codeword; ŷ·R is summed by codeword."""
        matrix = change = None
        if self.basis is not None:
            matrix = (self.basis @ now.rotation).astype(np.float32)
        if self.stores_residuals and self.rotates:
            change = (now.previous.T @ now.rotation).astype(np.float32)
        return Sweep(
            self.normalisation,
            step,
            self._units(now, step),
            None if matrix is None or pads_only(matrix) else matrix,
            now.codebooks,
            now.history.after(now.codebooks, step) if self.remembers else None,
            self.stores_residuals,
            change,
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
        rotation, mean = now.rotation, now.mean_rotation
        if self.rotates:
            mean = next_average(mean, rotation, blend, step)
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
        centre, dims = self.normalisation.centre.astype(np.float64), ended.dims
        if self.basis is None:
            rotation = np.eye(len(centre), dims, dtype=self.normalisation.dtype)
            centre = np.pad(centre, (0, dims - len(centre)))
        else:
            rotation = (self.basis @ ended.rotation).astype(self.normalisation.dtype)
            centre = centre @ rotation
        codewords = ended.codebooks.astype(np.float64) / self.normalisation.scale
        codewords += centre.reshape(len(codewords), 1, -1)
        return ProductQuantiser(rotation, codewords.astype(self.normalisation.dtype))

    def _uses_int8(self, now: Parameters, step: Step) -> bool:
        expands = step.alpha > 0 and not (self.stores_residuals or self.exact_search)
        return expands and now.dims >= LEAST_INT8_DIMENSION and now.loss > LEAST_INT8_LOSS

    def _units(self, now: Parameters, step: Step) -> Units:
        longest = len(self.normalisation.centre) ** 0.5
        bound = longest + now.bound
        expanded = bound * (1 + step.alpha * (1 + self.stores_residuals * longest))
        # A block is added as one term, which must stay below 2⁵¹ units.
        return units_for(
            self.n,
            2 * expanded * max(1, 2**12 * BLOCK / self.n),
            2 * expanded * bound * now.dims**0.5,
        )
