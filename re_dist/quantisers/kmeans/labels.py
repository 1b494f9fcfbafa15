"""Labels that are found only when their values are used."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from re_dist.errors import InputError
from re_dist.io.files import FileRows
from re_dist.io.inputs import open_rows
from re_dist.io.rows import Rows
from re_dist.io.storage import Location


@dataclass(frozen=True)
class FittedFiles:
    """The `n` rows of a fit, by their paths and columns, which a pickle can keep for years."""

    paths: list[Location]
    column: str | None
    weights: np.ndarray | None
    n: int
    size: int  # of all the files, in bytes
    identity: tuple[dict[str, Any], dict[str, str]] | None  # their fingerprint and their stamps

    @classmethod
    def of(cls, rows: FileRows, column: str | None) -> Self:
        files, weights = [part.file for part in rows.parts], rows.weights(0, rows.n)
        size = sum(file.size for file in files)
        return cls([file.location for file in files], column, weights, rows.n, size, None)

    def known_as(self, rows: Rows) -> Self:
        return replace(self, identity=(rows.fingerprint(), rows.stamps()))

    def open(self) -> Rows:
        rows = open_rows(self.paths, column=self.column, weights=self.weights, settled=True)
        changed = (rows.n, rows.describe()["bytes"]) != (self.n, self.size)
        if changed or self.identity not in (None, self.known_as(rows).identity):
            raise InputError(
                "the files have changed since the fit", "call `predict` on them", kind="changed"
            )
        return rows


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
