"""The compiled parts of an OPQ sweep, on a batch of rotated rows.

Codewords are padded with zeros to whole vectors. A store past a subspace's end lands on the next
subspace or row, which is written afterwards; so every batch array has spare rows.
"""

from typing import NamedTuple

import numpy as np

from re_dist.vectors.expansion import expand_remembered, spread
from re_dist.vectors.simd.lanes import LANES, add_rounded, kernel, load, splat, store
from re_dist.vectors.simd.tile import lowest_scores, transpose


class Tables(NamedTuple):
    """What a step holds fixed. Tables are (M, K, padded length) float32."""

    length: int  # of a subspace
    codebooks: np.ndarray
    negated: np.ndarray
    averages: np.ndarray
    bias: np.ndarray  # (M, K) half of each codeword's squared length
    ids: np.ndarray  # (K,) 0 to K − 1
    pushes: np.ndarray  # (DEPTH,) α times the weight of each remembered code


class Batch(NamedTuple):
    """One thread's scratch space: (size + 16, padded d′) float32, unless noted."""

    rotated: np.ndarray  # x·R
    expanded: np.ndarray  # ŷ·R
    words: np.ndarray  # the chosen codewords, side by side, times the row's weight
    codes: np.ndarray  # (size + 16, M) uint8
    tile: np.ndarray  # (padded d′, 16)
    best: np.ndarray  # (16,) int32
    weights: np.ndarray  # (size + 16,) float32, at most 1
    cell_sums: np.ndarray  # (K, padded d′), zero between uses


class Totals(NamedTuple):
    """One block's sums by codeword. Lanes past the subspace's length mean nothing."""

    mass: np.ndarray  # (M, K) float32
    shifts: np.ndarray  # (M, K, padded length) Σ (ŷ·R − codeword)
    errors: np.ndarray  # Σ (x·R − codeword)²


@kernel
def expand(history: np.ndarray, model: Tables, batch: Batch) -> None:
    """ŷ = x + α·r, with r from `history`: (n, DEPTH, M) codes, newest first."""
    z, width, pushes = batch.rotated, batch.rotated.shape[1], spread(model.pushes)
    subspaces, size, span = model.codebooks.shape
    for i in range(len(history)):
        for m in range(subspaces):
            old, book, part = history[i, :, m], m * size * span, i * width + m * model.length
            past = old[0] * span, old[1] * span, old[2] * span, old[3] * span
            for at in range(0, span, LANES):
                x = load(z, part + at)
                y = expand_remembered(x, model.averages, past, book + at, pushes, False)
                store(batch.expanded, part + at, y)


@kernel
def assign(count: int, model: Tables, batch: Batch) -> None:
    for first in range(0, count, LANES):
        transpose(batch.expanded, first, batch.tile)
        for m in range(len(model.codebooks)):
            dims = (m * model.length, model.length)
            table, bias = model.negated[m], model.bias[m]
            lowest_scores(batch.tile, dims, table, model.ids, bias, batch.best, None)
            for lane in range(LANES):
                batch.codes[first + lane, m] = batch.best[lane]


@kernel
def accumulate(count: int, model: Tables, batch: Batch, totals: Totals) -> None:
    width = batch.rotated.shape[1]
    subspaces, size, span = model.codebooks.shape
    for i in range(count):
        weight = splat(batch.weights, batch.weights[i])
        for m in range(subspaces):
            code = batch.codes[i, m]
            totals.mass[m, code] += batch.weights[i]
            for at in range(0, span, LANES):
                place, cell = i * width + m * model.length + at, (m * size + code) * span + at
                word = load(model.codebooks, cell)
                shift, gap = load(batch.expanded, place) - word, load(batch.rotated, place) - word
                store(totals.shifts, cell, load(totals.shifts, cell) + weight * shift)
                store(totals.errors, cell, load(totals.errors, cell) + weight * gap * gap)
                store(batch.words, place, weight * word)


@kernel
def sum_by_codeword(count: int, batch: Batch, unit: float, sums: np.ndarray) -> None:
    """sums[m, code] += ŷ·R, a subspace at a time so that its cells stay in the cache."""
    cells, (size, width) = batch.cell_sums, batch.cell_sums.shape
    for m in range(len(sums)):
        for i in range(count):
            cell, weight = batch.codes[i, m] * width, splat(cells, batch.weights[i])
            for at in range(0, width, LANES):
                part = weight * load(batch.expanded, i * width + at)
                store(cells, cell + at, load(cells, cell + at) + part)
        for at in range(0, size * width, LANES):
            add_rounded(sums, m * size * width + at, load(cells, at), unit)
            store(cells, at, splat(cells, 0.0))
