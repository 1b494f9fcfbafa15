"""Checks on the user's arrays, and on what the user's functions return."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from re_dist.errors import InputError

MAX_MAGNITUDE = 1e150
"""Past this, or below its inverse, squares leave the range of float64."""


def numbers(values: Any, name: str, kinds: str = "biuf") -> np.ndarray:
    """`values` as an array of one of the NumPy `kinds`, not copied if it is one already."""
    if sparse.issparse(values):
        raise InputError(f"{name} is a sparse matrix", "give a dense array")
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries", "give only the observed ones")
    try:
        array = np.asarray(values)
        if array.dtype == object and values is not None:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be one array of numbers: {error}") from error
    if array.dtype.kind not in kinds:
        found = "None" if values is None else array.dtype
        raise InputError(f"{name} must hold {'' if 'c' in kinds else 'real '}numbers, not {found}")
    return array


def finite(array: np.ndarray, name: str, remedy: str) -> np.ndarray:
    if array.size == 0:
        raise InputError(f"{name} is empty")
    good = np.isfinite(array)
    if not good.all():
        at = np.unravel_index(good.argmin(), array.shape)
        where = f"[{', '.join(map(str, at))}]" if at else ""
        raise InputError(f"{name}{where} is {array[at]}", remedy)
    return array


def double(array: np.ndarray) -> np.ndarray:
    """A float64 or complex128 copy."""
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)


def check_magnitude(largest: float, name: str) -> None:
    if largest and not 1 / MAX_MAGNITUDE <= largest <= MAX_MAGNITUDE:
        raise InputError(
            f"the largest value in {name}, {largest:g}, cannot be squared", "rescale it"
        )


def observations(y: Any) -> np.ndarray:
    remedy = "to fit round missing entries, give y[observed] and let f return the same entries"
    array = double(finite(numbers(y, "y", "biufc"), "y", remedy))
    check_magnitude(float(np.abs(array).max()), "y")
    return array


def real_parameters(values: Any, name: str) -> np.ndarray:
    return double(finite(numbers(values, name), name, "every parameter must be finite"))


def check_call(function: Any, name: str, *arguments: str) -> None:
    """Refuse a `function` that cannot take these positional arguments."""
    call = f"{name}({', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"{name} must be a function, {call}, not {type(function).__name__}")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return  # compiled functions need not have one
    try:
        signature.bind(*arguments)
    except TypeError as error:
        raise InputError(f"{name} will be called as {call}, but takes {signature}") from error


class Model:
    """The user's f, checked at each call. `coarse` tells that it has answered below float64."""

    def __init__(self, f: Callable[[Any], Any], y: np.ndarray) -> None:
        check_call(f, "f", "parameters")
        self._f, self._y = f, y
        self.coarse = False

    def __call__(self, theta: Any) -> np.ndarray:
        values = numbers(self._f(theta), "the result of f", "biufc")
        if values.shape != self._y.shape:
            raise InputError(
                f"f returned shape {values.shape}, but y has shape {self._y.shape}; they must match"
            )
        if np.iscomplexobj(values) and not np.iscomplexobj(self._y):
            raise InputError("f returned complex values, but y is real", "make y complex too")
        self.coarse |= values.dtype.kind in "fc" and np.finfo(values.dtype).bits < 64
        return values.astype(self._y.dtype)  # a copy, since f may reuse its buffer


class FlatModel:
    """f and its Jacobian as functions of a flat θ, checked at the parameters given."""

    def __init__(self, model: Model, jac: Any, y: np.ndarray, theta: np.ndarray, name: str) -> None:
        self._model, self._jac, self._y, self._shape = model, jac, y, theta.shape
        remedy = f"choose {name} where it is finite"
        finite(self.f(theta.ravel()), f"f({name})", remedy)
        if jac is not None:
            check_call(jac, "jac", "parameters")
            matrix = self.jac(theta.ravel())
            if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
                raise InputError(f"jac({name}) has entries that are not finite", remedy)

    def f(self, x: np.ndarray) -> np.ndarray:
        return self._model(x.reshape(self._shape).copy())

    def jac(self, x: np.ndarray) -> Any:
        """(y.size, θ.size), dense or sparse."""
        matrix = self._jac(x.reshape(self._shape).copy())
        if sparse.issparse(matrix):
            # SciPy's sparse solver works in a plane, which one parameter does not span.
            matrix = sparse.csr_array(matrix) if x.size > 1 else matrix.toarray()
        else:
            matrix = numbers(matrix, "the result of jac", "biufc")
        shape = (self._y.size, x.size)
        if matrix.shape not in (shape, self._y.shape + self._shape):
            raise InputError(
                f"jac returned shape {matrix.shape}; it must be {shape}, "
                "with a row for each entry of y and a column for each parameter"
            )
        if np.iscomplexobj(matrix) and not np.iscomplexobj(self._y):
            raise InputError("jac returned complex values, but y is real", "make y complex too")
        return matrix.reshape(shape).astype(self._y.dtype)
