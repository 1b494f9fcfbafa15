"""A SciPy sparse matrix as rows. It stays sparse, and only the rows asked for are made dense."""

from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from re_dist.errors import InputError, Place
from re_dist.io.arrays import WeighedRows, digest
from re_dist.io.rows import MAX_DIMENSION, Faults, NoRows, matrix_shape, stored_type

_WHERE = "the sparse matrix"


class SparseRows(WeighedRows):
    """`values` holds the rows from `first` on."""

    inflates = True
    reads_quickly = True

    def __init__(self, matrix: Any, weights: Any = None) -> None:
        if matrix.ndim == 2 and matrix.shape[1] > MAX_DIMENSION:
            raise InputError(
                f"has {matrix.shape[1]:,} columns, and the limit is {MAX_DIMENSION:,}",
                "reduce them first, as with scikit-learn's TruncatedSVD",
                at=_WHERE,
            )
        self.n, self.d = matrix_shape(matrix.shape, _WHERE)
        if not self.n:
            raise NoRows("has no rows", at=_WHERE)
        self.dtype = stored_type(matrix.dtype, _WHERE)
        self.values, self._first = csr_array(matrix), 0
        self._weigh(weights)

    def scan(self, start: int, stop: int) -> tuple[np.ndarray, Faults]:
        return self._dense(slice(start - self._first, stop - self._first))

    def pick(self, numbers: np.ndarray) -> tuple[np.ndarray, Faults]:
        return self._dense(numbers - self._first)

    def locate(self, row: int) -> str:
        return Place(_WHERE, row=row)

    def fingerprint(self) -> dict[str, Any]:
        parts = self.values.data, self.values.indices, self.values.indptr
        digests = " ".join(digest(np.ascontiguousarray(part)) for part in parts)
        found = {_WHERE: f"{self.n} × {self.d} {self.dtype}, {digests}"}
        return found | self._weights_fingerprint()

    def portable(self, start: int, stop: int) -> Self:
        view = super().portable(start, stop)
        if stop - start < self.values.shape[0]:  # a slice is a copy
            view.values, view._first = self.values[start - self._first : stop - self._first], start
        return view

    def _dense(self, which: slice | np.ndarray) -> tuple[np.ndarray, Faults]:
        return self.values[which].toarray().astype(self.dtype, copy=False), {}
