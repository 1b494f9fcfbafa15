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
    """Measure how deep a minimum is, by how much expansion it withstands.

    The RE constant is the largest α for which a minimum is still one after y becomes
    y + α·(y − f(θ)). There are two ways to call it.

    `re_constant(y, f, parameters)` is for a smooth f that computes in float64, at an unconstrained
    minimum of ½‖y − f(θ)‖². Flat directions, such as the scale that two factors share, are fine.
    Second derivatives come from differences, so expect about three digits. The value is not
    reliable where a solver stopped in a valley with no bottom, such as two huge terms that cancel.

    `re_constant(rows, centroids)` is for k-means, and gives the first α at which a row leaves its
    nearest centroid. The centroids are taken as converged, and are not checked to be the means. It
    costs about two assignment passes.

    Args:
        y: The data, as in `least_squares`. For k-means, the (n, d) rows.
        model: The function f, as in `least_squares`. For k-means, the (k, d) centroids, or a fitted
            estimator that has `cluster_centers_`.
        parameters: For a function f, its minimum θ. There may be 2,000 parameters with `jac`, and
            300 without.
        jac: For a function f, its Jacobian, as in `least_squares`. With n parameters it is called
            6n times. Without it, f is called about 12n² times.

    Returns:
        The constant. A larger one marks a deeper minimum, and `math.inf` one that never gives way.

    Raises:
        InputError: If the input cannot be used, or the parameters are on a slope or a saddle.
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
        raise InputError(f"this {type(model).__name__} has no cluster_centers_", "fit it first")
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
