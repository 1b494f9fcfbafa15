"""The compiled parts of an additive sweep, on one part of a block of rows."""

from typing import Any, NamedTuple

import numpy as np

from re_dist.native import Array3, Matrix, Out, Vector, inlined, kernel
from re_dist.vectors.expansion import DEPTH, expand_remembered, expand_stored, spread
from re_dist.vectors.simd.lanes import LANES, add_rounded, load, splat, store, total
from re_dist.vectors.sums import Units, tally


class Totals(NamedTuple):
    """Sums over rows, in fixed point. A is the matrix of ones that marks the rows' codewords."""

    mass: Matrix[np.int64]  # (B, K) the diagonal of AᵀA
    pairs: Array3[
        np.int64
    ]  # (B·(B − 1)/2, K, K) its other blocks: codebooks (1, 0), (2, 0), (2, 1), …
    gaps: Array3[np.int64]  # (B, K, padded length) Aᵀ(ŷ − fit)
    errors: Array3[np.int64]  # (B, K, 2) tallies of ‖x − fit‖²


@inlined
def _decode(codebooks: np.ndarray, code: np.ndarray, at: int) -> Any:
    count, size, width = codebooks.shape
    fit = splat(codebooks, 0.0)
    for m in range(count):
        fit = fit + load(codebooks, (m * size + code[m]) * width + at)
    return fit


@kernel
def expand(
    rows: Matrix[np.float32],
    history: Array3[np.uint8],
    codebooks: Array3[np.float32],
    code_weights: Vector[np.float32],
    residuals: Out[Matrix[np.float32]],
    alpha: float,
    p: float,
    fits: Out[Vector[np.float32]],
    expanded: Out[Matrix[np.float32]],
) -> None:
    """ŷ = x + α·r, for (n, padded length) rows. `history`: (n, DEPTH, B), newest first.

    r is in `residuals`. If that is empty, `codebooks` are the running averages that rebuild it.
    """
    width, weights, past = rows.shape[1], spread(code_weights), (0, LANES, 2 * LANES, 3 * LANES)
    for i in range(len(rows)):
        for at in range(0, width, LANES):
            x = load(rows, i * width + at)
            if len(residuals):
                fit = _decode(codebooks, history[i, 0], at)
                y = expand_stored(x, fit, residuals, i * width + at, alpha, p)
            else:
                for age in range(DEPTH):
                    store(fits, past[age], _decode(codebooks, history[i, age], at))
                y = expand_remembered(x, fits, past, 0, weights)
            store(expanded, i * width + at, y)


@kernel
def accumulate(
    rows: Matrix[np.float32],
    expanded: Matrix[np.float32],
    weights: Vector[np.float64],
    codes: Matrix[np.uint8],
    codebooks: Array3[np.float32],
    shares: Vector[np.float32],
    units: Units,
    count_unit: float,
    totals: Out[Totals],
) -> None:
    """A codebook's gap is that of every prefix that it is in, each under its weight."""
    count, size, width = codebooks.shape
    for i in range(len(rows)):
        code, squares, factor = codes[i], splat(rows, 0.0), weights[i] * units.vector
        for at in range(0, width, LANES):
            fit = _decode(codebooks, code, at)
            away, gap = load(rows, i * width + at) - fit, load(expanded, i * width + at) - fit
            squares, weighed = squares + away * away, splat(rows, shares[count - 1]) * gap
            for m in range(count - 1, -1, -1):
                place = (m * size + code[m]) * width + at
                add_rounded(totals.gaps, place, weighed, factor)
                gap = gap + load(codebooks, place)
                weighed = weighed + splat(rows, shares[max(m - 1, 0)] - shares[m]) * gap
        mass, pair = np.int64(weights[i] * count_unit), 0
        for m in range(count):
            totals.mass[m, code[m]] += mass
            tally(totals.errors[m, code[m]], weights[i] * total(squares), units)
            for j in range(m):
                totals.pairs[pair, code[m], code[j]] += mass
                pair += 1
