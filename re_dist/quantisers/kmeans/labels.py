"""Labels that are found only when their values are used."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class PendingLabels(NDArrayOperatorsMixin):
    """Stands for the (n,) int32 array that `find` gives by reading files.

    `hasattr` and a notebook's display get an attribute and drop it, which must cost nothing.
    """

    dtype, ndim = np.dtype(np.int32), 1

    def __init__(self, n: int, find: Callable[[], np.ndarray]) -> None:
        self.shape, self.size, self._found = (n,), n, cache(find)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._found(), dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = _values(options["out"])
        return getattr(ufunc, method)(*_values(inputs), **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self._found(), name)

    def __getitem__(self, key: Any) -> Any:
        return self._found()[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._found()[key] = value

    def __iter__(self) -> Iterator[Any]:
        return iter(self._found())

    def __len__(self) -> int:
        return self.size

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self._found(),)

    def __repr__(self) -> str:
        return f"<{self.size:,} labels, which are found when they are first used>"


def _values(items: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(np.asarray(item) if isinstance(item, PendingLabels) else item for item in items)
