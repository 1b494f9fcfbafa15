"""The queries' metric, in which a row's squared error is that of the scores it gets.

An error e changes a query's score by q·e. Over all queries its mean square is eᵀΣe, where Σ is the
mean of qqᵀ. That is the squared length of Σ^½·e, so every solver applies to scaled rows as it is.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from re_dist.index.model.part import as_float32

LEAST_VARIANCE = 0.1
"""Of the median, added along every axis so that queries unlike the sample are still served."""


@dataclass(frozen=True)
class QueryMetric:
    """Σ, by its `axes` as columns and the `variances` along them, of which the median is 1."""

    variances: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, queries: np.ndarray) -> Self:
        """A sample overrates its first axes, so other queries give the variance of each rank.

        The queries must be in random order. Their lengths change no ranking, and do not count.
        """
        from scipy.optimize import isotonic_regression

        lengths = np.linalg.norm(queries := queries.astype(np.float64), axis=1, keepdims=True)
        some, others = np.split(queries / np.where(lengths > 0, lengths, 1), [-len(queries) // 4])
        moments = some.T @ some
        along = np.square(others @ np.linalg.eigh(moments)[1]).mean(axis=0)
        variances = isotonic_regression(along).x
        variances += LEAST_VARIANCE * np.median(variances) + 1e-8 * variances[-1] or 1
        return cls(variances / np.median(variances), np.linalg.eigh(moments + others.T @ others)[1])

    def power(self, exponent: float) -> np.ndarray:
        return (self.axes * self.variances**exponent) @ self.axes.T

    def rotation(self, rows: np.ndarray, parts: int, dims: int, bits: int) -> np.ndarray:
        """(d, `dims`): the axes, dealt to `parts` subspaces that have so many `bits` in all.

        Σ then couples no two subspaces. Each gets a like share of the bits that the axes would
        have in an ideal code of these `rows`, which gives none to those below a water level.
        """
        padding = 0, dims - len(self.axes)
        errors = np.pad(self.variances * (rows @ self.axes).var(axis=0), padding)
        order = np.argsort(-errors, kind="stable")
        logs = np.log2(errors[order] + 1e-300) / 2
        level = ((logs.cumsum() - bits) / np.arange(1, dims + 1)).max()
        loads, hands = np.zeros(parts), [list[int]() for _ in range(parts)]
        for axis, needed in zip(order, np.maximum(logs - level, 1e-3), strict=True):
            hands[least := int(loads.argmin())].append(axis)
            loads[least] += needed if len(hands[least]) < dims // parts else np.inf
        return np.pad(self.axes, ((0, 0), padding))[:, np.concatenate(hands)]

    def scaling(self, rotation: np.ndarray, parts: int) -> np.ndarray:
        """(parts, length, length): Σ^½ within each subspace of rows that have this `rotation`."""
        whole = rotation.T @ self.power(1) @ rotation + np.diag(~rotation.any(axis=0))
        blocks = whole.reshape(parts, len(whole) // parts, parts, -1).diagonal(0, 0, 2)
        variances, axes = np.linalg.eigh(blocks.transpose(2, 0, 1))
        roots = np.sqrt(np.maximum(variances, self.variances.min()))
        return as_float32(axes * roots[:, None] @ axes.transpose(0, 2, 1))


def in_subspaces(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Each subspace of the (n, d) `rows`, times its own one of the `matrices`."""
    parts = rows.reshape(len(rows), len(matrices), -1).transpose(1, 0, 2)
    return as_float32((parts @ matrices).transpose(1, 0, 2)).reshape(rows.shape)
