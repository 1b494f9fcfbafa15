"""Choosing OPQ's start, by short trials of plain PQ on a pool of rows in the frame."""

from dataclasses import dataclass

import numpy as np

from re_dist.engine.checkpoints import Snapshot
from re_dist.engine.job import Job
from re_dist.engine.pool import LocalPool
from re_dist.io.inputs import open_rows
from re_dist.quantisers.opq.step import OPQProblem
from re_dist.quantisers.settings import OPQSettings
from re_dist.vectors import rotations as starts
from re_dist.vectors.frame import Frame

TRIAL_ROWS = 8192
TRIAL_STEPS = 3
CLEAR_GAIN = 0.02


@dataclass(frozen=True)
class Start:
    """`unrotated` is the identity's error in its trial, where the start was chosen by trials."""

    name: str
    basis: np.ndarray
    rotation: np.ndarray
    codebooks: np.ndarray
    unrotated: float | None = None


def choose_start(pool: np.ndarray, settings: OPQSettings, dims: int) -> Start:
    """`auto` keeps the better of the identity and the parametric start."""
    name, d, identity = settings.init, pool.shape[1], np.eye(dims)
    if not isinstance(name, str):
        name, basis = "given", starts.nearest_rotation(np.asarray(name))
    else:
        basis = starts.principal_axes(pool)[1][:, :dims] if dims < d else np.eye(d, dims)
    rotation = identity
    if name == "random":
        rotation = starts.random_rotation(dims, np.random.default_rng([settings.seed, 3]))
    elif name == "parametric" or (name == "auto" and settings.rotate):
        rotation = starts.parametric(pool @ basis.astype(np.float32), settings.m)
    error, codebooks = _trial(pool, basis @ rotation, settings)
    if name != "auto" or not settings.rotate:
        return Start(name.replace("auto", "identity"), basis, rotation, codebooks)
    unrotated, plain = _trial(pool, basis, settings)
    if unrotated <= error:
        return Start("identity", basis, identity, plain, unrotated)
    return Start("parametric", basis, rotation, codebooks, unrotated)


def rotation_in_doubt(
    pool: np.ndarray, start: Start, matrix: np.ndarray, settings: OPQSettings
) -> bool:
    """Whether the trained `matrix` fails to beat the identity clearly in the same trial."""
    if start.unrotated is None or settings.pure:
        return False
    return _trial(pool, matrix, settings)[0] >= (1 - CLEAR_GAIN) * start.unrotated


def _trial(pool: np.ndarray, matrix: np.ndarray, settings: OPQSettings) -> tuple[float, np.ndarray]:
    rotated = pool[:TRIAL_ROWS] @ matrix.astype(np.float32)
    (n, dims), job = rotated.shape, Job(LocalPool(0))
    frame, identity = Frame(np.zeros(dims, np.float32), 1.0), np.eye(dims)
    problem = OPQProblem(frame, n, identity, settings.seed, rotates=False, remembers=False)
    codebooks = starts.seed_codebooks(rotated, settings.m, 2**settings.bits, settings.seed)
    with job.load(open_rows(rotated)) as table:
        first = Snapshot(problem.start(identity, codebooks))
        ended = job.solve("trial", table, problem, first, (), max_plain=TRIAL_STEPS)
    return ended.history[-1].error, ended.parameters["codebooks"]
