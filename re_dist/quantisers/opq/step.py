"""The driver's half of OPQ: average the codewords, then solve Procrustes."""

from dataclasses import dataclass

import numpy as np

from re_dist.core.loop import Fit
from re_dist.core.schedule import Step
from re_dist.core.sharded import BLOCK, Parameters
from re_dist.quantisers.opq.model import ProductQuantiser
from re_dist.quantisers.opq.sweep import Crossing, Statistics, Sweep
from re_dist.vectors.frame import Frame
from re_dist.vectors.history import DEPTH, next_average, next_blend
from re_dist.vectors.refill import refills
from re_dist.vectors.rotations import nearest_rotation
from re_dist.vectors.sums import Units, units_for

MOST_CELLS = 1 << 23
"""The largest table of sums by codeword, M·K·d′, that a thread keeps and a worker sends."""
DRIFT = 0.5
"""The share of the rotation's own push that is applied. All of it makes some runs oscillate."""


@dataclass(frozen=True)
class OPQProblem:
    """Quantises x̃·basis·R. `basis`: (d, d′) pads or projects, and stays; R: (d′, d′) is fitted.

    Without `rotates`, R stays too. `remembers` keeps the codes that an expansion needs.
    """

    frame: Frame
    n: int
    basis: np.ndarray
    seed: int
    rotates: bool = True
    remembers: bool = True
    stores_residuals: bool = False
    exact_search: bool = False

    def start(self, rotation: np.ndarray, codebooks: np.ndarray) -> Parameters:
        return {
            "t": np.array(0),
            "rotation": rotation,
            "previous": rotation,
            "mean rotation": rotation,
            "codebooks": codebooks,
            "averages": codebooks,
            "blend": np.zeros(DEPTH),
            "reach": np.abs(codebooks).max(),
        }

    def sweep(self, parameters: Parameters, step: Step) -> Sweep:
        rotation, blend = parameters["rotation"], next_blend(parameters["blend"], step)
        matrix = (self.basis @ rotation).astype(np.float32)
        averages = next_average(parameters["averages"], parameters["codebooks"], blend, step)
        turn = parameters["previous"].T @ rotation if self.stores_residuals else None
        return Sweep(
            self.frame,
            step,
            self._units(parameters, step),
            None if np.array_equal(matrix, np.eye(*matrix.shape)) else matrix,
            parameters["codebooks"],
            averages if self.remembers else None,
            blend,
            None if turn is None else turn.astype(np.float32),
            self._crossing(parameters["codebooks"]),
            exact_search=self.exact_search,
        )

    def update(
        self, parameters: Parameters, step: Step, sums: Statistics
    ) -> tuple[Parameters, Fit]:
        old, rotation, t = parameters["codebooks"], parameters["rotation"], parameters["t"] + 1
        units, blend = self._units(parameters, step), next_blend(parameters["blend"], step)
        means = old + sums.shifts / (np.maximum(sums.counts, 1) * units.vector)[..., None]
        new = {
            "t": t,
            "rotation": rotation,
            "previous": rotation,
            "mean rotation": next_average(parameters["mean rotation"], rotation, blend, step),
            "codebooks": means.astype(np.float32),
            "averages": next_average(parameters["averages"], old, blend, step),
            "blend": blend,
        }
        if self.rotates:
            cross = self._cross(sums, units, means)
            if not self.stores_residuals:
                # Remembered codes are decoded under today's rotation. The true r also pushes
                # away from the earlier ones, and this is that push.
                drift = np.eye(len(rotation)) - rotation.T @ new["mean rotation"]
                cross += DRIFT * min(step.alpha * blend.sum(), 1) * drift @ cross
            # Directions that hold no data stay where they are.
            cross += (1e-7 * np.abs(cross).max() or 1.0) * np.eye(len(cross))
            new["rotation"] = rotation @ nearest_rotation(cross)

        errors = sums.errors / units.coarse
        rng, settled = np.random.default_rng([self.seed, int(t)]), None
        for m in np.flatnonzero((sums.counts == 0).any(axis=1)):
            words = new["codebooks"][m]
            taken, split, offsets = refills(old[m], words, sums.counts[m], errors[m], rng)
            words[taken], words[split] = words[split] + offsets, words[split] - offsets
            new["averages"][m, taken] = words[taken]
            settled = False if len(taken) else settled
        new["reach"] = np.maximum(parameters["reach"], np.abs(new["codebooks"]).max())
        return new, Fit(errors.sum() / self.n / self.frame.scale**2, settled, self.n)

    def model(self, parameters: Parameters) -> ProductQuantiser:
        """Out of the frame: the codewords take in the centre, so users apply the rotation alone."""
        rotation = (self.basis @ parameters["rotation"]).astype(self.frame.dtype)
        words = parameters["codebooks"].astype(np.float64) / self.frame.scale
        words += (self.frame.centre.astype(np.float64) @ rotation).reshape(len(words), 1, -1)
        return ProductQuantiser(rotation, words.astype(self.frame.dtype))

    def _crossing(self, codebooks: np.ndarray) -> Crossing:
        if not self.rotates:
            return Crossing.NONE
        small = len(codebooks) * codebooks.size <= MOST_CELLS
        return Crossing.BY_CODEWORD if small else Crossing.PRODUCT

    def _cross(self, sums: Statistics, units: Units, means: np.ndarray) -> np.ndarray:
        """Σ (ŷ·R)ᵀ·(new codewords), whose nearest rotation is the turn that R takes."""
        dims, length = self.basis.shape[1], means.shape[2]
        if self._crossing(means) is Crossing.BY_CODEWORD:
            blocks = [
                cells[:, :dims].T @ words for cells, words in zip(sums.cross, means, strict=True)
            ]
            return np.hstack(blocks) / units.vector
        cross = sums.cross[:dims, :dims] / units.coarse
        for m, block in enumerate((means * sums.counts[..., None]).mT @ means):
            cross[m * length : (m + 1) * length, m * length : (m + 1) * length] = block
        # Between subspaces the old codewords stand in, so the turn and the averaging may both
        # correct the same error. Half a turn keeps that from overshooting.
        return (3 * cross + cross.T) / 4

    def _units(self, parameters: Parameters, step: Step) -> Units:
        reach = len(self.basis) ** 0.5 + float(parameters["reach"])
        largest = reach * (1 + step.alpha * (1 + self.stores_residuals * len(self.basis) ** 0.5))
        # A block is added as one term, which must stay below 2⁵¹ units.
        return units_for(
            self.n,
            2 * largest * max(1, 2**12 * BLOCK / self.n),
            2 * largest * reach * self.basis.shape[1] ** 0.5,
        )
