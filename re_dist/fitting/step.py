"""Residual expansion for any ½‖y − f(θ)‖² + R(θ), around SciPy's solver or the user's own."""

import math
from collections.abc import Callable
from copy import deepcopy
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
from scipy import optimize, sparse

from re_dist.core.expansion import Expansion
from re_dist.core.loop import Fit
from re_dist.core.schedule import Step
from re_dist.errors import InputError
from re_dist.fitting.inputs import check_call

Model = Callable[[Any], np.ndarray]

ROUNDING = 16 * np.finfo(np.float64).eps
NEAR_ZERO = 1e-3  # of the start's length; higher frees θ near zero sooner, and ignores its scale


class Solver(Protocol):
    def round(self, theta: Any, target: np.ndarray, mu: float) -> Any:
        """θ after one round on (μ/2)‖ŷ − f(θ)‖² + R(θ)."""

    def plain(self, theta: Any, y: np.ndarray) -> tuple[Any, bool | None]:
        """θ after a plain step, or None if it broke down, and the `settled` of `Fit`."""


class LeastSquares:
    """One run: `advance` takes a step, and `theta` and `objective` tell where it stands."""

    def __init__(
        self,
        y: np.ndarray,
        f: Model,
        start: Any,
        solver: Solver,
        expanded_steps: int,
        regulariser: Callable[[Any], float] | None = None,
    ) -> None:
        self._y, self._f, self._solver, self._regulariser = y, f, solver, regulariser
        self._expanded_steps = expanded_steps
        self._exact_fit = ROUNDING**2 * half_square(y)
        self._taken = 0
        self._expansion = Expansion()
        # The start is never measured: it need not meet the constraints of the user's solver.
        self.theta, self.objective = deepcopy(start), math.nan
        self._residual = np.zeros_like(y)
        self._best = start, math.nan

    def advance(self, step: Step) -> Fit:
        settled = None
        if self._taken < self._expanded_steps:
            target = self._y + self._expansion.push(self._residual, step)
            self.theta = self._solver.round(self.theta, target, step.mu)
        else:
            if self._taken == self._expanded_steps:
                # Expansion can throw a parameter to where it has no gradient to return by.
                self.return_to_best()
            self.theta, settled = self._solver.plain(self.theta, self._y.copy())
        self._taken += 1
        if self.theta is None:
            return Fit(math.nan)
        self._measure()
        if self._regulariser is None and self.objective <= self._exact_fit:
            settled = True  # what is left is rounding, which never stops changing
        return Fit(self.objective, settled)

    def return_to_best(self) -> None:
        """Go back to the θ with the lowest finite objective so far, or else to the start."""
        self.theta, self.objective = deepcopy(self._best)

    def _measure(self) -> None:
        self._residual = self._y - self._f(self.theta)
        self.objective = half_square(self._residual)
        if self._regulariser is not None:
            self.objective += self._regulariser(self.theta)
        if math.isfinite(self.objective) and not self.objective > self._best[1]:
            self._best = deepcopy(self.theta), self.objective  # an update may work in place


class OwnSolver:
    """The user's update, for expanded and plain steps alike. It takes μ only if `regularised`."""

    def __init__(self, update: Callable[..., Any], *, regularised: bool) -> None:
        self._update, self._count = update, 3 if regularised else 2
        check_call(update, "update", *("parameters", "target", "mu")[: self._count])

    def round(self, theta: Any, target: np.ndarray, mu: float) -> Any:
        theta = self._update(*(theta, target, mu)[: self._count])
        if theta is None:
            raise InputError("update returned None; it must return the new parameters")
        return theta

    def plain(self, theta: Any, y: np.ndarray) -> tuple[Any, None]:
        return self.round(theta, y, 1.0), None


class TrustRegion:
    """SciPy's solver on a flat θ. A round is one of its iterations; a plain step is a whole solve.

    The first plain step also solves from the start and keeps the lower result, so expansion never
    leaves the user worse off than SciPy alone.
    """

    def __init__(
        self,
        f: Model,
        jac: Callable[[np.ndarray], Any] | None,
        start: np.ndarray,
        *,
        unit: float,
        bounds: tuple[np.ndarray, np.ndarray],
        **options: Any,
    ) -> None:
        # The Jacobian that ends one round opens the next, since it does not depend on ŷ.
        self.f = _remember(f, start.size + 2 if jac is None else 2)
        self._jac = None if jac is None else _remember(jac, 1)
        self._start: np.ndarray | None = start
        # SciPy's gradient test is absolute, and would stop at once on data in tiny units.
        self._gain = 2.0 ** -math.ceil(math.log2(unit)) if 0 < unit < 1 else 1.0
        self._near_zero = NEAR_ZERO * (float(np.linalg.norm(start)) or 1.0)
        self._bounds, self._options = bounds, options

    def round(self, theta: np.ndarray, target: np.ndarray, mu: float) -> np.ndarray:
        # Solving further would overshoot: the fit follows ŷ all the way, and RE gains less.
        found = self._solve(theta, target, callback=_halt)
        return theta if found is None else found.x

    def plain(self, theta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray | None, bool]:
        starts = [theta]
        if self._start is not None and not np.array_equal(self._start, theta):
            starts.append(self._start)
        self._start = None
        results = [found for start in starts if (found := self._solve(start, y)) is not None]
        if not results:
            return None, False
        best = min(results, key=lambda found: found.cost)
        return best.x, bool(best.success)

    def _solve(self, theta: np.ndarray, target: np.ndarray, **options: Any) -> Any:
        """SciPy's result, or None where it meets a Jacobian that is not finite."""
        # SciPy's first radius is ‖x‖, or 1 at x = 0. A θ on its way through zero would be left
        # with no room to move, so there x is measured from θ.
        origin = theta if np.linalg.norm(theta) < self._near_zero else np.zeros_like(theta)
        jac, (lower, upper) = self._jac, self._bounds

        def at(x: np.ndarray) -> np.ndarray:
            return np.clip(origin + x, lower, upper)

        try:
            # A trial step may overflow f. SciPy then takes a shorter one.
            with np.errstate(all="ignore"):
                found = optimize.least_squares(
                    lambda x: self._gain * real_rows((self.f(at(x)) - target).ravel()),
                    theta - origin,
                    "2-point" if jac is None else lambda x: self._gain * real_rows(jac(at(x))),
                    bounds=(lower - origin, upper - origin),
                    **self._options,
                    **options,
                )
        except ValueError as error:
            # SciPy has no type for this, and errors from the user's f must pass.
            if type(error) is ValueError and "must not contain infs or NaNs" in str(error):
                return None
            raise
        found.x = at(found.x)
        return found


def half_square(values: np.ndarray) -> float:
    return 0.5 * float(np.vdot(values, values).real)


def real_rows(values: Any) -> Any:
    """A complex vector or matrix as its real rows, then its imaginary ones. A real one as it is."""
    if not np.iscomplexobj(values):
        return values
    stack = sparse.vstack if sparse.issparse(values) else np.concatenate
    return stack([values.real, values.imag])


def _remember(function: Callable[[np.ndarray], Any], count: int) -> Callable[[np.ndarray], Any]:
    recall = lru_cache(count)(lambda key: function(np.frombuffer(key)))
    return lambda x: recall(x.tobytes())


def _halt(_: np.ndarray) -> None:
    raise StopIteration
