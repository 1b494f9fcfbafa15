"""The compiled parts of an OPQ sweep, on a batch of rotated rows.

Codewords are padded with zeros to whole vectors. A store past a subspace's end lands on the next
subspace or row, which is written afterwards; so every batch array has spare rows.
"""

from typing import NamedTuple

import numpy as np

from re_dist.native import Array3, Matrix, Out, Vector, kernel
from re_dist.vectors.expansion import remembered_terms, spread
from re_dist.vectors.simd.lanes import LANES, add_rounded, fused, load, prefetch, splat, store
from re_dist.vectors.simd.tile import lowest_scores, transpose
from re_dist.vectors.sorting import counting_sort


class Tables(NamedTuple):
    """What a step holds fixed. Tables are (M, K, padded length) float32."""

    length: int  # of a subspace
    codebooks: Array3[np.float32]
    negated: Array3[np.float32]
    averages: Array3[np.float32]
    bias: Matrix[np.float32]  # (M, K) half of each codeword's squared length
    ids: Vector[np.int32]  # (K,) 0 to K − 1
    code_weights: Vector[np.float32]  # (DEPTH,) α times the weight of each remembered code


class Batch(NamedTuple):
    """One thread's scratch space: (size + 16, padded d′) float32, unless noted."""

    rotated: Matrix[np.float32]  # x·R
    expanded: Matrix[np.float32]  # ŷ·R
    codewords: Matrix[np.float32]  # the chosen codewords, side by side, times the row's weight
    codes: Matrix[np.uint8]  # (size + 16, M) uint8
    tile: Matrix[np.float32]  # (padded d′, 16)
    best: Vector[np.int32]  # (16,) int32
    weights: Vector[np.float32]  # (size + 16,) float32, at most 1
    order: Matrix[np.uint16]  # (M, size) the rows, by their codeword in each subspace
    ends: Matrix[np.int32]  # (M, K + 1) where each codeword's rows end there


class Totals(NamedTuple):
    """One block's sums by codeword. Lanes past the subspace's length mean nothing."""

    mass: Matrix[np.float32]  # (M, K) float32
    shifts: Array3[np.float32]  # (M, K, padded length) Σ (ŷ·R − codeword)
    errors: Array3[np.float32]  # Σ (x·R − codeword)²


@kernel
def expand(history: Array3[np.uint8], tables: Tables, batch: Out[Batch]) -> None:
    """ŷ = x + α·r, with r from `history`: (n, DEPTH, M) codes, newest first."""
    z, width, code_weights = batch.rotated, batch.rotated.shape[1], spread(tables.code_weights)
    subspaces, size, span = tables.codebooks.shape
    for i in range(len(history)):
        for m in range(subspaces):
            old, codebook, part = history[i, :, m], m * size * span, i * width + m * tables.length
            past = old[0] * span, old[1] * span, old[2] * span, old[3] * span
            for at in range(0, span, LANES):
                x = load(z, part + at)
                a, b, c, d = remembered_terms(x, tables.averages, past, codebook + at, code_weights)
                store(batch.expanded, part + at, x + a + b + c + d)


@kernel
def assign(count: int, tables: Tables, batch: Out[Batch]) -> None:
    for first in range(0, count, LANES):
        transpose(batch.expanded, first, batch.tile)
        for m in range(len(tables.codebooks)):
            dims = (m * tables.length, tables.length)
            table, bias = tables.negated[m], tables.bias[m]
            lowest_scores(batch.tile, dims, table, tables.ids, bias, batch.best, None)
            for lane in range(LANES):
                batch.codes[first + lane, m] = batch.best[lane]


@kernel
def accumulate(count: int, tables: Tables, batch: Out[Batch], totals: Out[Totals]) -> None:
    width = batch.rotated.shape[1]
    subspaces, size, span = tables.codebooks.shape
    for i in range(count):
        weight = splat(batch.weights, batch.weights[i])
        for m in range(subspaces):
            code = batch.codes[i, m]
            totals.mass[m, code] += batch.weights[i]
            for at in range(0, span, LANES):
                place, cell = i * width + m * tables.length + at, (m * size + code) * span + at
                codeword = load(tables.codebooks, cell)
                shift, gap = (
                    load(batch.expanded, place) - codeword,
                    load(batch.rotated, place) - codeword,
                )
                store(totals.shifts, cell, load(totals.shifts, cell) + weight * shift)
                store(totals.errors, cell, load(totals.errors, cell) + weight * gap * gap)
                store(batch.codewords, place, weight * codeword)


@kernel
def sum_by_codeword(
    count: int, batch: Out[Batch], unit: float, sums: Out[Array3[np.int64]]
) -> None:
    """sums[m, code] += ŷ·R. Each codeword's rows are added in registers, a strip at a time."""
    rows, order, ends = batch.expanded, batch.order, batch.ends
    (subspaces, size, width), zero = sums.shape, splat(rows, 0.0)
    for m in range(subspaces):
        counting_sort(batch.codes[:count, m], order[m], ends[m])
    for at in range(0, width, 4 * LANES):
        for m in range(subspaces):
            start = 0
            for code in range(size):
                a = b = c = d = zero
                cell = (m * size + code) * width + at
                for line in range(0, 4 * LANES, LANES // 2):
                    prefetch(sums, cell + 2 * width + line)
                for place in range(start, ends[m, code]):
                    i = order[m, place]
                    first, weight = i * width + at, splat(rows, batch.weights[i])
                    a = fused(weight, load(rows, first), a)
                    b = fused(weight, load(rows, first + LANES), b)
                    c = fused(weight, load(rows, first + 2 * LANES), c)
                    d = fused(weight, load(rows, first + 3 * LANES), d)
                start = ends[m, code]
                for part, total in enumerate((a, b, c, d)):
                    if at + part * LANES < width:  # the last strip may have read into the next row
                        add_rounded(sums, cell + part * LANES, total, unit)
