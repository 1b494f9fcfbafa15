"""The RE constant: the largest α for which a minimum survives the expansion ŷ = y + α·(y − f)."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from re_dist.common.threads import spans
from re_dist.errors import InputError

Function = Callable[[np.ndarray], np.ndarray]

EPS = np.finfo(np.float64).eps
BLOCK_CELLS = 1 << 21  # distances at once; more take fewer calls, and more memory
SLACK = 1e-2
"""The share of the residual's length that a descent may still remove at a "minimum"."""
MOST_BEND, MOST_CHANGE = 1e-7, 1e-2  # of f over a step; lower trades truncation for rounding
ERROR_MARGIN = 3  # on the differences' error; higher spares flat directions, and overstates α


def kmeans_constant(rows: np.ndarray, centroids: np.ndarray) -> float:
    """The first α at which a row changes cluster. rows: (n, d). centroids: (k, d) float64.

    Row x of centroid c reaches the border with c + d where 2·(1 + α)·(x − c)·d = ‖d‖².
    """
    from sklearn.metrics import pairwise_distances_argmin  # slow to import, and only needed here

    origin = centroids.mean(axis=0)
    size = max(BLOCK_CELLS // max(centroids.shape), 1)
    labels = np.concatenate(
        [
            pairwise_distances_argmin(rows[span] - origin, centroids - origin)
            for span in spans(len(rows), size)
        ]
    )
    clusters = np.split(np.argsort(labels), np.cumsum(np.bincount(labels))[:-1])
    furthest = 0.0  # towards a border, as a share of the way there
    for centroid, members in zip(centroids, clusters, strict=False):
        gaps = centroids - centroid
        squares = np.sum(gaps**2, axis=1, keepdims=True)
        towards = 2 * gaps / np.where(squares > 0, squares, 1)
        for span in spans(len(members), size):
            shares = (rows[members[span]] - centroid) @ towards.T
            furthest = max(furthest, float(shares.max()))
    return max(1 / furthest - 1, 0.0) if furthest > 16 * EPS else math.inf


def smooth_constant(y: np.ndarray, f: Function, theta: np.ndarray, jac: Function | None) -> float:
    """Where JᵀJ − (1 + α)·S stops being positive semi-definite, with S = Σᵢ (yᵢ − fᵢ)·∇²fᵢ.

    y: (m,). theta: (n,). All real. Derivatives are taken in units of each parameter's own step.
    """
    fitted = f(theta)
    residual = y - fitted
    size = _size(f, theta, fitted) + np.linalg.norm(residual)
    steps = _steps(f, theta, fitted, size)

    def jacobian(at: np.ndarray, stride: float = 1.0) -> np.ndarray:
        return _slopes(f, at, steps, stride) if jac is None else jac(at) * steps

    def curvature(r: np.ndarray, stride: float = 1.0) -> np.ndarray:
        s = _slopes(lambda at: r @ jacobian(at, stride), theta, steps, stride)
        if not np.isfinite(s).all():
            raise InputError("f is not finite on every side of the parameters; it must be smooth")
        return (s + s.T) / 2

    j = jacobian(theta)
    gram = j.T @ j
    residual = _stationary(residual, j, curvature(residual), size)
    s = curvature(residual)
    # Taking the error of the differences off S keeps flat directions, such as the scale that two
    # factors share, from passing for unstable ones.
    error = ERROR_MARGIN * np.linalg.norm(s - curvature(residual, 0.5), 2)
    error += EPS * (8 * np.trace(gram) + size * np.linalg.norm(residual))
    if error == 0:
        return math.inf
    s -= error * np.eye(len(s))
    values, vectors = linalg.eigh(gram - s)
    if values[0] <= 0:
        raise InputError(
            "the parameters are at a saddle or a maximum, and only a minimum has an RE constant",
            "move them a little and fit again",
        )
    whiten = vectors / np.sqrt(values)
    largest = float(linalg.eigvalsh(whiten.T @ s @ whiten)[-1])
    return 1 / largest if largest > 0 else math.inf


def _stationary(residual: np.ndarray, j: np.ndarray, s: np.ndarray, size: float) -> np.ndarray:
    """The residual less the little that a solver left unfitted. Refuses if that is not little."""
    values, vectors = linalg.eigh(s)
    values, vectors = linalg.eigh(j.T @ j + (vectors * np.abs(values)) @ vectors.T)
    kept = values > 1e-13 * values[-1]
    # Singular values near 0 mark directions where curvature holds the minimum, and J does not.
    u, held_by_j, _ = np.linalg.svd(j @ (vectors[:, kept] / np.sqrt(values[kept])), False)
    unfitted = u.T @ residual
    if np.linalg.norm(held_by_j * unfitted) > SLACK * np.linalg.norm(residual) + 1e-6 * size:
        raise InputError(
            "the objective still falls from these parameters, and only an unconstrained minimum "
            "has an RE constant",
            "fit them first with least_squares(y, f, parameters, steps=0)",
        )
    return residual - u @ np.where(held_by_j > SLACK, unfitted, 0)


def _size(f: Function, theta: np.ndarray, fitted: np.ndarray) -> float:
    """The scale of f's values, also where f has the data subtracted and is itself near 0."""
    change = np.linalg.norm(f(theta * (1 + 1e-3)) - fitted)
    return float(np.linalg.norm(fitted) + (change if np.isfinite(change) else 0))


def _steps(f: Function, theta: np.ndarray, fitted: np.ndarray, size: float) -> np.ndarray:
    """For each parameter, a step over which f bends only just enough to measure, in any units."""

    def is_short(move: np.ndarray) -> bool:
        change = f(theta + move) - fitted
        bend = f(theta + 2 * move) - fitted - 2 * change
        straight = np.linalg.norm(bend) <= MOST_BEND * size
        return bool(straight and np.linalg.norm(change) <= MOST_CHANGE * size)

    # Powers of two, so that θ + step is exact.
    steps = 2.0 ** np.round(np.log2(1e-3 * np.maximum(np.abs(theta), 1)))
    for i, axis in enumerate(np.eye(len(theta))):
        shortest = max(1e3 * EPS * abs(theta[i]), 1e-100)
        while steps[i] > shortest and not is_short(steps[i] * axis):
            steps[i] /= 2
    return steps


def _slopes(function: Function, at: np.ndarray, steps: np.ndarray, stride: float) -> np.ndarray:
    """Central differences over `stride` steps: column i is the change for one step of θᵢ."""
    moves = np.diag(stride * steps)
    changes = [function(at + move) - function(at - move) for move in moves]
    return np.column_stack(changes) / (2 * stride)
