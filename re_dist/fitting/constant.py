"""`re_dist.re_constant`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from re_dist.errors import InputError
from re_dist.fitting import inputs
from re_dist.fitting.stability import kmeans_constant, smooth_constant
from re_dist.fitting.step import real_rows

MAX_PARAMETERS = 2000  # the time grows as their cube
MAX_PARAMETERS_WITHOUT_JAC = 300  # the calls of f grow as their square


def re_constant(
    y: ArrayLike,
    model: Any,
    parameters: ArrayLike | None = None,
    *,
    jac: Callable[[np.ndarray], Any] | None = None,
) -> float:
    """The largest α for which a minimum is still one after y becomes y + α·(y − f(θ)).

    A larger constant marks a deeper minimum, and `math.inf` one that no expansion dislodges.

    `re_constant(y, f, parameters)` is for a smooth f, at an unconstrained minimum of
    ½‖y − f(θ)‖². `y`, `f` and `jac` are as in `least_squares`.

    `re_constant(rows, centroids)` is for k-means: the first α at which a row changes cluster.
    rows: (n, d). centroids: (k, d), or a fitted estimator with `cluster_centers_`.
    """
    if callable(model):
        if parameters is None:
            raise InputError("give the minimum too: re_constant(y, f, parameters)")
        return _smooth(y, model, parameters, jac)
    if parameters is not None or jac is not None:
        raise InputError(
            "call re_constant(y, f, parameters) with a function f, or re_constant(rows, centroids)"
        )
    if hasattr(model, "fit") and not hasattr(model, "cluster_centers_"):
        raise InputError(f"this {type(model).__name__} has no cluster_centers_; fit it first")
    return _kmeans(y, getattr(model, "cluster_centers_", model))


def _smooth(y: Any, f: Callable[[np.ndarray], Any], parameters: Any, jac: Any) -> float:
    y, theta = inputs.observations(y), inputs.real_parameters(parameters, "parameters")
    if theta.size > (MAX_PARAMETERS_WITHOUT_JAC if jac is None else MAX_PARAMETERS):
        raise InputError(
            f"got {theta.size:,} parameters; re_constant takes at most {MAX_PARAMETERS:,} "
            f"with jac, and {MAX_PARAMETERS_WITHOUT_JAC} without"
        )
    model = inputs.Model(f, y)
    flat = inputs.FlatModel(model, jac, y, theta, "parameters")
    if model.coarse:
        raise InputError("f must compute in float64, or rounding hides its second derivatives")

    def jacobian(x: np.ndarray) -> np.ndarray:
        matrix = real_rows(flat.jac(x))
        return matrix.toarray() if sparse.issparse(matrix) else matrix

    with np.errstate(all="ignore"):  # the search for a step may leave f's domain
        return smooth_constant(
            real_rows(y.ravel()),
            lambda x: real_rows(flat.f(x).ravel()),
            theta.ravel(),
            None if jac is None else jacobian,
        )


def _kmeans(rows: Any, centroids: Any) -> float:
    rows = inputs.finite(inputs.numbers(rows, "rows"), "rows", "drop or fill that row")
    centroids = inputs.real_parameters(centroids, "centroids")
    if rows.ndim != 2 or centroids.ndim != 2 or rows.shape[1] != centroids.shape[1]:
        raise InputError(
            f"rows must have shape (n, d) and centroids (k, d), not {rows.shape} and "
            f"{centroids.shape}"
        )
    inputs.check_magnitude(max(float(rows.max()), -float(rows.min())), "rows")
    inputs.check_magnitude(float(np.abs(centroids).max()), "centroids")
    return kmeans_constant(rows, centroids)
