"""`re_dist.least_squares`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from re_dist.core.loop import Record, Stop, iterate
from re_dist.core.schedule import Schedule, algorithm1, algorithm2, require_steps
from re_dist.errors import Arg, BadSetting, InputError
from re_dist.fitting import inputs
from re_dist.fitting.step import LeastSquares, OwnSolver, TrustRegion

STEPS = 100  # more escape more local minima, and take longer
MU0 = 0.1  # lower escapes more local minima, and may throw θ out of f's domain
MAX_PLAIN_ROUNDS = 1000  # more let a slow update converge, and wait longer for one that never does
MAX_PLAIN_SOLVES = 3  # the same, in whole solves by SciPy


@dataclass(frozen=True, eq=False)
class Solution:
    """What `least_squares` returns.

    Attributes:
        parameters: θ, in the shape of `start` or as `update` returned it.
        objective: ½‖y − f(θ)‖² + regulariser(θ) for those parameters, on your own `y`.
        stop: Why the run ended: `"converged"`, `"step limit"` or `"diverged"`. A diverged run
            returns its best finite iterate, or `start` with an objective of NaN if there was none.
        history: A `Record` for each step, whose `error` is that same objective.
    """

    parameters: Any
    objective: float
    stop: Stop
    history: tuple[Record, ...] = field(repr=False)


def least_squares(
    y: ArrayLike,
    f: Callable[[Any], Any],
    start: Any,
    *,
    jac: Callable[[np.ndarray], Any] | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | Bounds | None = None,
    update: Callable[..., Any] | None = None,
    regulariser: Callable[[Any], float] | None = None,
    steps: int | None = None,
    mu0: float | None = None,
    alpha: ArrayLike | None = None,
    p: ArrayLike | None = None,
    max_plain: int | None = None,
    tol: float = 1e-8,
) -> Solution:
    """Minimise ½‖y − f(θ)‖² + regulariser(θ) by residual expansion, around any solver.

    The solver is SciPy's trust-region method, unless you give your own `update`. With SciPy, an
    expanded step is one iteration and a plain step is a whole solve. The first plain step also
    solves from `start` and keeps the lower result, so it never ends above `steps=0`. SciPy suits
    parameters of about unit size, so rescale others inside `f`.

    The plain steps begin at the lowest objective that the expanded steps met, where the paper goes
    on from the last. It all runs in this process, and leaves `y` and `start` as they were.

    Args:
        y: The data, as a real or complex array of any shape. Its largest magnitude must be 0, or
            from 10⁻¹⁵⁰ to 10¹⁵⁰. For missing entries, give `y[observed]` and let `f` return the
            same ones. For weights, multiply both by their square roots.
        f: The model. `f(θ)` returns its values in the shape of `y`, and not the residuals.
        start: The first θ. For SciPy it is a real array of any shape. With `update` it is anything
            that `copy.deepcopy` copies, and `f` only sees what `update` returned.
        jac: For SciPy only. `jac(θ)` returns ∂f/∂θ, dense or sparse, of shape (y.size, θ.size). The
            default is finite differences. Unless it is sparse, a step holds a few such matrices.
        bounds: For SciPy only. It is `(lower, upper)` or a `scipy.optimize.Bounds`.
        update: Your own solver. `update(θ, target)` does one round of fitting f to `target`, and
            returns the new θ. It may work in place.
        regulariser: With `update` only. `regulariser(θ)` returns the penalty with its weight. The
            call is then `update(θ, target, mu)`, which does one round on
            (mu/2)·‖target − f(θ)‖² + regulariser(θ).
        steps: The number of expanded steps, by default 100. 0 runs the plain solver.
        mu0: μ at the first step of the paper's Algorithm 2, above 0 and at most 1. A lower value
            pushes harder. The default is 0.1.
        alpha: With `p` and in place of `mu0`, it selects Algorithm 1. It says how far the data is
            expanded, as one value a step, or as one number that falls linearly towards 0.
        p: The weight of the newest residual in Algorithm 1's running average, as one value a step
            or as one number. It is above 0 and at most 1. Above 2/(1 + α) it is unstable, and
            refused.
        max_plain: The most plain steps after the expanded ones. The default is 3 solves by SciPy,
            or 1,000 rounds of `update`. 0 returns the last expanded iterate.
        tol: The plain steps end when the objective changes by no more than this share.

    Returns:
        The parameters, their objective, the history and the reason for stopping.

    Raises:
        InputError: If the data, a setting or what a function returns cannot be used.
    """
    y = inputs.observations(y)
    model = inputs.Model(f, y)
    schedule = _schedule(steps, mu0, alpha, p)
    if max_plain is None:
        max_plain = MAX_PLAIN_SOLVES if update is None else MAX_PLAIN_ROUNDS
    require_steps("max_plain", max_plain, 0 if schedule else 1)
    if not (isinstance(tol, Real) and 0 <= float(tol) < 1):
        raise BadSetting(Arg("tol") + f" must be a number from 0 to below 1, not {tol!r}")

    if update is None:
        if regulariser is not None:
            raise BadSetting(
                "SciPy's solver takes no regulariser: give your own update, or write the penalty "
                "as further entries of f, with zeros for them in y"
            )
        start = inputs.real_parameters(start, "start")
        solver = _trust_region(y, model, start, jac, bounds, tol)
        problem = LeastSquares(y, solver.f, start.ravel(), solver, len(schedule))
    else:
        if jac is not None or bounds is not None:
            raise BadSetting("jac and bounds are for SciPy's solver", "leave them out with update")
        own = OwnSolver(update, regularised=regulariser is not None)
        penalty = None if regulariser is None else _penalty(regulariser)
        problem = LeastSquares(y, model, start, own, len(schedule), penalty)

    outcome = iterate(problem.advance, schedule, max_plain=max_plain, tol=tol)
    if outcome.stop is Stop.DIVERGED:
        problem.return_to_best()
    parameters = problem.theta.reshape(start.shape) if update is None else problem.theta
    return Solution(parameters, problem.objective, outcome.stop, outcome.history)


def _schedule(steps: int | None, mu0: float | None, alpha: Any, p: Any) -> Schedule:
    if steps is not None:
        require_steps("steps", steps)
    if alpha is None and p is None:
        if not isinstance(mu0, Real | None):
            raise BadSetting(Arg("mu0") + f" must be a number, not {mu0!r}")
        return algorithm2(STEPS if steps is None else steps, MU0 if mu0 is None else mu0)
    if alpha is None or p is None or mu0 is not None:
        raise BadSetting("give both alpha and p for Algorithm 1, or only mu0 for Algorithm 2")

    alphas, ps = inputs.numbers(alpha, "alpha"), inputs.numbers(p, "p")
    if steps is None:
        steps = next((len(values) for values in (alphas, ps) if values.ndim), STEPS)
    for name, values in (("alpha", alphas), ("p", ps)):
        if values.shape not in ((), (steps,)):
            raise BadSetting(
                f"{name} has shape {values.shape}",
                f"give a number, or one for each of {steps} steps",
            )
    if alphas.ndim == 0:
        alphas = alphas * np.linspace(1, 0, steps, endpoint=False)
    return algorithm1(alphas.tolist(), np.broadcast_to(ps, steps).tolist())


def _trust_region(
    y: np.ndarray, model: inputs.Model, start: np.ndarray, jac: Any, bounds: Any, tol: float
) -> TrustRegion:
    limits = _limits(bounds, start)
    flat = inputs.FlatModel(model, jac, y, start, "start")
    return TrustRegion(
        flat.f,
        None if jac is None else flat.jac,
        start.ravel(),
        unit=float(np.abs(y).max()),
        bounds=limits,
        ftol=max(tol, np.finfo(np.float64).eps),
        # SciPy's usual difference is below what float32 resolves.
        diff_step=np.finfo(np.float32).eps ** 0.5 if model.coarse else None,
    )


def _limits(bounds: Any, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flat lower and upper bounds, which hold the start."""
    if bounds is None:
        bounds = (-np.inf, np.inf)
    elif isinstance(bounds, Bounds):
        bounds = (bounds.lb.squeeze(), bounds.ub.squeeze())
    try:
        lower, upper = (np.broadcast_to(np.asarray(b, float), start.shape).ravel() for b in bounds)
    except (TypeError, ValueError) as error:
        raise BadSetting(
            f"bounds must be (lower, upper), each a number or an array of shape {start.shape}"
        ) from error
    x = start.ravel()
    held = (lower <= x) & (x <= upper) & (lower < upper)
    if not held.all():
        i = held.argmin()
        raise BadSetting(
            f"parameter {i} starts at {x[i]:g} with bounds {lower[i]:g} and {upper[i]:g}",
            "lower must be below upper, with the start between them (use inf for no bound)",
        )
    return lower, upper


def _penalty(regulariser: Callable[[Any], float]) -> Callable[[Any], float]:
    inputs.check_call(regulariser, "regulariser", "parameters")

    def checked(theta: Any) -> float:
        value = inputs.numbers(regulariser(theta), "the result of regulariser")
        if value.size != 1:
            raise InputError(f"regulariser returned shape {value.shape}", "sum it to one number")
        return float(value.item())

    return checked
