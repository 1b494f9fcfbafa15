"""One additive step: the workers expand and encode, and the driver refits all codebooks at once."""

from dataclasses import dataclass, replace

import numpy as np

from re_dist.common.arrays import stored_as
from re_dist.common.threads import each
from re_dist.core.loop import Fit
from re_dist.core.schedule import Step
from re_dist.quantisers.residual.encoder import Effort, shares_of
from re_dist.quantisers.residual.model import AdditiveQuantiser
from re_dist.quantisers.residual.plan import RQPlan
from re_dist.quantisers.residual.sweep import Statistics, Sweep
from re_dist.vectors.expansion import History
from re_dist.vectors.normalisation import Normalisation
from re_dist.vectors.refill import refill_codebooks
from re_dist.vectors.sums import COUNT_UNIT, Units, units_for

RIDGE = 0.1
"""λ, in rows. It holds still what the codes leave free, and more would slow the rare codewords."""


@dataclass(frozen=True)
class Parameters:
    """After `t` steps. Codebooks are (S, B, K, length), normalised and after the `rotation`."""

    t: int
    history: History
    codebooks: np.ndarray = stored_as("books")
    bound: float = stored_as("reach")  # the largest value that any sum of codewords could have had
    rotation: np.ndarray | None = None  # (d, S·length), which stays
    prefix_weights: np.ndarray | None = None  # (B,), which stay


@dataclass(frozen=True)
class RQProblem:
    """`remembers` keeps the rows' codes, which an expansion needs."""

    plan: RQPlan
    normalisation: Normalisation
    n: int
    seed: int
    remembers: bool

    def sweep(self, now: Parameters, step: Step) -> Sweep:
        """ŷ ← x + α·r; each ŷ is encoded, which marks a row of A; AᵀA and Aᵀ(ŷ − AB) are summed."""
        return Sweep(
            self.normalisation,
            step,
            self._units(now, step),
            None if now.rotation is None else now.rotation.astype(np.float32),
            now.codebooks,
            shares_of(now.prefix_weights, now.codebooks.shape[1]),
            now.history.after(now.codebooks, step) if self.remembers else None,
            self.remembers and self.plan.stores_residuals,
            Effort(self.plan.beam, 1),
            self.remembers and now.t > 0,
            self.plan.exact_search,
        )

    def update(self, now: Parameters, step: Step, sums: Statistics) -> tuple[Parameters, Fit]:
        """B ← B + ΔB, where (AᵀA + λI)·ΔB = Aᵀ(ŷ − AB), in each part."""
        units, shares = (
            self._units(now, step),
            shares_of(now.prefix_weights, now.codebooks.shape[1]),
        )
        (splits, _, size, length), mass = now.codebooks.shape, sums.mass / COUNT_UNIT

        def change(s: int) -> np.ndarray:
            gaps = sums.gaps[s, ..., :length].reshape(-1, length) / units.vector
            return np.linalg.solve(_normal_matrix(mass[s], sums.pairs[s], shares), gaps)

        codebooks = (
            now.codebooks + np.reshape(each(change, range(splits)), now.codebooks.shape)
        ).astype("f")

        errors, rng = units.tallied(sums.errors), np.random.default_rng([self.seed, now.t])
        flat = (
            array.reshape(-1, size, *array.shape[3:])
            for array in (now.codebooks, codebooks, mass, errors)
        )
        old, new, masses, summed = flat
        refilled = refill_codebooks(old, new, masses, summed, rng).reshape(mass.shape)
        history = now.history.after(now.codebooks, step)
        history.averages[refilled] = codebooks[refilled]
        bound = max(now.bound, bound_of(codebooks))
        error = errors[:, 0].sum() / mass[0, 0].sum() / self.normalisation.scale**2
        fit = Fit(error, False if refilled.any() else None, self.n)
        return replace(now, t=now.t + 1, codebooks=codebooks, history=history, bound=bound), fit

    def model(self, ended: Parameters) -> AdditiveQuantiser:
        """The first codebook of each part takes in its share of the normalisation's centre."""
        codebooks = ended.codebooks.astype(np.float64) / self.normalisation.scale
        dtype = self.normalisation.dtype
        centre, bases = self.normalisation.centre.astype(np.float64), None
        if ended.rotation is None:
            codebooks[0, 0] += centre
        else:
            bases = np.array(np.split(ended.rotation, len(codebooks), axis=1))
            codebooks[:, 0] += (centre @ bases)[:, None]
            codebooks, bases = codebooks @ bases.mT[:, None], bases.astype(dtype)
        joined = codebooks.reshape(-1, *codebooks.shape[2:]).astype(dtype)
        return AdditiveQuantiser(joined, bases, ended.prefix_weights)

    def _units(self, now: Parameters, step: Step) -> Units:
        d = len(self.normalisation.centre)
        largest = ((1 if now.rotation is None else d**0.5) + now.bound) * (1 + step.alpha)
        return units_for(self.n, largest, now.codebooks.shape[3] * largest**2)


def bound_of(codebooks: np.ndarray) -> float:
    return float(np.abs(codebooks).max(axis=2).sum(axis=1).max())


def _normal_matrix(mass: np.ndarray, pairs: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """AᵀA + λI. Two codebooks meet in the prefixes that hold the later of them."""
    count, size = mass.shape
    matrix = np.diag((mass * shares[:, None] + RIDGE * shares[-1]).reshape(-1))
    blocks = matrix.reshape(count, size, count, size)
    for together, m, j in zip(pairs, *np.tril_indices(count, -1), strict=True):
        blocks[m, :, j] = together * (shares[m] / COUNT_UNIT)
        blocks[j, :, m] = blocks[m, :, j].T
    return matrix
