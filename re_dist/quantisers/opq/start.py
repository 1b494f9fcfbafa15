"""Choosing OPQ's start, by short trials of plain PQ on a pool of normalised rows."""

from dataclasses import dataclass

import numpy as np

from re_dist.engine.checkpoints import Snapshot
from re_dist.engine.job import Job
from re_dist.engine.pool import LocalPool
from re_dist.io.inputs import open_rows
from re_dist.quantisers.opq.codebooks import seed_codebooks
from re_dist.quantisers.opq.step import UNROTATED, OPQProblem, Parameters
from re_dist.vectors import rotations
from re_dist.vectors.normalisation import Normalisation

TRIAL_ROWS, TRIAL_STEPS = 8192, 3
"""Enough to rank two rotations. The driver runs the trials while the workers wait."""
CLEAR_GAIN = 0.02
"""A rotation that gains less than this in a trial may lose to plain PQ after full training."""
SURE_GAIN = 0.1
"""A start that gains this much needs no trial of the trained rotation."""


@dataclass(frozen=True)
class Start:
    """`unrotated` is the identity's error in its trial, where plain PQ might yet win."""

    name: str
    basis: np.ndarray | None
    parameters: Parameters
    unrotated: float | None = None


@dataclass(frozen=True)
class Trials:
    """For `subspaces` codebooks of `size` codewords."""

    pool: np.ndarray
    subspaces: int
    size: int
    seed: int

    def start(self, init: str | np.ndarray, dims: int) -> Start:
        """`auto` keeps the better of the identity and the parametric start."""
        pool, d, identity = self.pool, self.pool.shape[1], np.eye(dims)
        if isinstance(init, str):
            basis = rotations.principal_axes(pool)[1][:, :dims] if dims < d else np.eye(d, dims)
        else:
            basis, init = rotations.nearest_rotation(np.asarray(init)), "given"
        rotation = identity
        if init == "random":
            rotation = rotations.random_rotation(dims, np.random.default_rng([self.seed, 3]))
        elif init in ("parametric", "auto"):
            rotation = rotations.parametric(pool @ basis.astype(np.float32), self.subspaces)
        error, codebooks = self._trial(basis @ rotation)
        if init != "auto":
            return Start(init, basis, Parameters.first(rotation, codebooks))
        unrotated, plain = self._trial(basis)
        if unrotated <= error:
            return Start("identity", basis, Parameters.first(identity, plain), unrotated)
        rival = unrotated if error > (1 - SURE_GAIN) * unrotated else None
        return Start("parametric", basis, Parameters.first(rotation, codebooks), rival)

    def plain(self, dims: int) -> Start:
        """The identity, for a run that keeps it."""
        if (spare := dims - self.pool.shape[1]) < 0:
            return self.start("identity", dims)
        _, codebooks = self._plain_trial(np.pad(self.pool[:TRIAL_ROWS], ((0, 0), (0, spare))))
        return Start("identity", None, Parameters.first(UNROTATED, codebooks))

    def gains_clearly(self, matrix: np.ndarray, unrotated: float) -> bool:
        """Whether a trained `matrix` beats the identity's error in the same trial."""
        return self._trial(matrix)[0] < (1 - CLEAR_GAIN) * unrotated

    def _trial(self, matrix: np.ndarray) -> tuple[float, np.ndarray]:
        return self._plain_trial(self.pool[:TRIAL_ROWS] @ matrix.astype(np.float32))

    def _plain_trial(self, rotated: np.ndarray) -> tuple[float, np.ndarray]:
        (n, dims), job = rotated.shape, Job(LocalPool(0))
        normalisation = Normalisation(np.zeros(dims, np.float32), 1.0)
        problem = OPQProblem(normalisation, n, None, self.seed, rotates=False, remembers=False)
        codebooks = seed_codebooks(rotated, self.subspaces, self.size, self.seed)
        with job.load(open_rows(rotated)) as table:
            first = Snapshot(Parameters.first(UNROTATED, codebooks))
            ended = job.solve("trial", table, problem, first, (), max_plain=TRIAL_STEPS)
        return ended.history[-1].error, ended.parameters.codebooks
