"""What a chunk of rows adds to one OPQ step.

A block is summed in floating point, always in the same order, and then added in fixed point.
"""

import functools
import operator
from dataclasses import dataclass
from enum import Enum

import numpy as np

from re_dist.common.threads import fold, spans
from re_dist.core.expansion import Expansion
from re_dist.core.schedule import Step
from re_dist.core.sharded import BLOCK, Chunk
from re_dist.quantisers.opq import kernels
from re_dist.quantisers.opq.kernels import Batch, Tables, Totals
from re_dist.vectors.expansion import DEPTH, History
from re_dist.vectors.int8 import Int8Matrix
from re_dist.vectors.normalisation import Normalisation
from re_dist.vectors.search import nearest_codewords
from re_dist.vectors.simd.lanes import LANES, aligned, padded
from re_dist.vectors.sums import COUNT_UNIT, Summable, Units
from re_dist.vectors.tables import decoded, pad_columns


class Crossing(Enum):
    """What the rotation is fitted from."""

    NONE = "nothing"
    BY_CODEWORD = "(M, K, d′): Σ ŷ·R over each codeword's rows"
    PRODUCT = "(d′, d′): Σ (ŷ·R)ᵀ·codewords, which is smaller but knows only the old codewords"


@dataclass(frozen=True)
class Statistics(Summable):
    """By codeword, as in `Totals`; and `cross`, as in `Crossing`, with d′ padded."""

    counts: np.ndarray
    shifts: np.ndarray
    errors: np.ndarray
    cross: np.ndarray

    @property
    def mass(self) -> np.ndarray:
        return self.counts / COUNT_UNIT


@dataclass(frozen=True)
class Sweep:
    """Rotate, expand, assign and accumulate. `matrix`: (d, d′), or None for plain PQ.

    Codes are remembered if there is a `history`. r is rebuilt from them, unless the sweep
    `stores_residuals`. Those follow any (d′, d′) `change` of rotation since the last sweep.
    With `int8`, matrices are multiplied in int8.
    """

    normalisation: Normalisation
    step: Step
    units: Units
    matrix: np.ndarray | None
    codebooks: np.ndarray
    history: History | None
    stores_residuals: bool
    change: np.ndarray | None
    crossing: Crossing
    exact_search: bool
    int8: bool

    def __call__(self, chunk: Chunk) -> Statistics:
        tables, (subspaces, _, length) = self._tables(), self.codebooks.shape
        history = residuals = np.empty((len(chunk.rows), 0))
        if self.history is not None:
            history = chunk.state("codes", (DEPTH, subspaces), np.uint8)
        if self.stores_residuals:
            residuals = chunk.state("r", (subspaces * length,), np.float32)
        matrix = None if self.matrix is None else pad_columns(self.matrix, np.float32)
        int8 = Int8Matrix(matrix) if self.int8 and matrix is not None else None

        def add(scratch: tuple[Batch, Totals, Statistics], span: slice) -> None:
            batch, totals, sums = scratch
            rows = self.normalisation.apply(chunk.rows[span]).astype(np.float32, copy=False)
            if chunk.weights is not None:
                batch.weights[: len(rows)] = chunk.weights[span]
            if matrix is None:
                batch.rotated[: len(rows), : rows.shape[1]] = rows
            elif int8 is not None:
                int8.after(rows, batch.rotated)
            else:
                np.matmul(rows, matrix, out=batch.rotated[: len(rows)])
            batch = self._expand(history[span], residuals[span], tables, batch)
            self._assign(history[span], tables, batch)
            self._accumulate(len(rows), tables, batch, totals, sums)

        parts = fold(spans(len(chunk.rows), BLOCK), self._scratch, add)
        return functools.reduce(operator.add, (sums for _, _, sums in parts))

    def _expand(self, history: np.ndarray, r: np.ndarray, tables: Tables, batch: Batch) -> Batch:
        if not self.step.alpha:
            return batch._replace(expanded=batch.rotated)
        if not self.stores_residuals:
            kernels.expand(history, tables, batch)
            return batch
        rotated = batch.rotated[: len(r), : r.shape[1]]
        fit = decoded(self.codebooks, history[:, 0])
        expansion = Expansion(r.copy() if self.change is None else r @ self.change)
        batch.expanded[: len(r), : r.shape[1]] = rotated + expansion.push(rotated - fit, self.step)
        r[...] = expansion.r
        return batch

    def _assign(self, history: np.ndarray, tables: Tables, batch: Batch) -> None:
        count = len(history)
        if self.exact_search:
            expanded = batch.expanded[:count]
            batch.codes[:count] = nearest_codewords(expanded, self.codebooks)
        else:
            kernels.assign(count, tables, batch)
        if history.size:
            history[:, 1:], history[:, 0] = history[:, :-1], batch.codes[:count]

    def _accumulate(
        self, count: int, tables: Tables, batch: Batch, totals: Totals, sums: Statistics
    ) -> None:
        for array in totals:
            array.fill(0)
        kernels.accumulate(count, tables, batch, totals)
        sums.counts[...] += _fixed(totals.mass, COUNT_UNIT)
        sums.shifts[...] += _fixed(totals.shifts[..., : tables.length], self.units.vector)
        sums.errors[...] += _fixed(totals.errors[..., : tables.length].sum(2), self.units.coarse)
        if self.crossing is Crossing.BY_CODEWORD:
            kernels.sum_by_codeword(count, batch, self.units.vector, sums.cross)
        elif self.crossing is Crossing.PRODUCT:
            sums.cross[...] += _fixed(self._product(count, batch), self.units.coarse)

    def _product(self, count: int, batch: Batch) -> np.ndarray:
        expanded, codewords = batch.expanded[:count], batch.codewords[:count]
        return Int8Matrix(codewords).after(expanded.T) if self.int8 else expanded.T @ codewords

    def _tables(self) -> Tables:
        _, size, length = self.codebooks.shape
        codebooks = pad_columns(self.codebooks, np.float32)
        history = self.history or History.first(codebooks)
        return Tables(
            length,
            codebooks,
            -codebooks,
            pad_columns(history.averages, np.float32),
            np.square(codebooks).sum(axis=2) / 2,
            np.arange(size, dtype=np.int32),
            (self.step.alpha * history.blend).astype(np.float32),
        )

    def _scratch(self) -> tuple[Batch, Totals, Statistics]:
        subspaces, size, length = self.codebooks.shape
        rows, width = BLOCK + LANES, padded(subspaces * length)
        rotated, expanded, codewords = aligned((3, rows, width), np.float32)
        codes, best = np.zeros((rows, subspaces), np.uint8), np.zeros(LANES, np.int32)
        shifts, errors = aligned((2, subspaces, size, padded(length)), np.float32)
        crosses = {Crossing.BY_CODEWORD: (subspaces, size, width), Crossing.PRODUCT: (width, width)}
        cells = (subspaces, size)
        shapes = cells, self.codebooks.shape, cells, crosses.get(self.crossing, (0,))
        tile, weights = aligned((width, LANES), np.float32), np.ones(rows, np.float32)
        order, ends = np.zeros((subspaces, BLOCK), np.uint16), np.zeros((subspaces, size + 1), "i")
        return (
            Batch(rotated, expanded, codewords, codes, tile, best, weights, order, ends),
            Totals(np.zeros(cells, np.float32), shifts, errors),
            Statistics(*(aligned(shape, np.int64) for shape in shapes)),
        )


def _fixed(values: np.ndarray, unit: float) -> np.ndarray:
    return np.rint(values * np.float32(unit)).astype(np.int64)
