"""The compiled search for product codes under a weighting."""

from typing import NamedTuple

import numpy as np

from re_dist.native import Array3, Matrix, Out, Vector, kernel
from re_dist.vectors.simd.lanes import LANES, fused, load, load_one, prefetch, splat, store
from re_dist.vectors.sorting import counting_sort
from re_dist.vectors.vicinity import AHEAD, NEARBY, Vicinities, place_of_least


class Tables(NamedTuple):
    """The vicinities are of the negated codewords.

    A codeword's terms are half of its product with `weighed`, and half its squared length under l2.
    """

    nearby: Vicinities
    codewords: Array3[np.float32]  # (M, K, length)
    weighed: Array3[np.float32]  # each codeword times its subspace's block of the spread
    spread: Matrix[np.float32]  # (d, padded d)
    weight: float


@kernel
def revisit(
    codes: Out[Matrix[np.uint8]],
    slopes: Out[Matrix[np.float32]],
    means: Matrix[np.float32],
    biases: Out[Vector[np.float32]],
    tables: Tables,
    sweeps: int,
    shifts: Out[Vector[np.float32]],
    order: Out[Vector[np.int32]],
    ends: Out[Vector[np.int32]],
) -> None:
    """Change each codeword in turn for the best in its vicinity. `slopes` is spread·e for each row.

    A codeword adds its `shifts` entry to the row's bias.
    """
    (subspaces, size, length), values, width = (
        tables.codewords.shape,
        tables.nearby.values,
        slopes.shape[1],
    )
    weight = splat(values, tables.weight)
    for visit in range(sweeps * subspaces):
        m = visit % subspaces
        counting_sort(codes[:, m], order, ends)  # so that each vicinity is read once
        for rank, i in enumerate(order):
            old, part = codes[i, m], m * length
            first = (m * size + old) * (length + 2) * NEARBY
            terms, ahead = first + length * NEARBY, order[min(rank + AHEAD, len(codes) - 1)]
            prefetch(slopes, ahead * width + part)
            prefetch(means, ahead * means.shape[1] + part)
            own = (m * size + old) * length
            low, high = load(values, terms), load(values, terms + LANES)
            below, above = load(values, terms + NEARBY), load(values, terms + NEARBY + LANES)
            for j in range(length):
                pull = load_one(slopes, i * width + part + j) + load_one(tables.weighed, own + j)
                mean = load_one(means, i * means.shape[1] + part + j)
                codewords, more = (
                    load(values, first + j * NEARBY),
                    load(values, first + j * NEARBY + LANES),
                )
                low, high = fused(pull, codewords, low), fused(pull, more, high)
                below, above = fused(mean, codewords, below), fused(mean, more, above)
            store(shifts, 0, below)
            store(shifts, LANES, above)
            others = biases[i] - shifts[0]
            below, above = below + splat(values, others), above + splat(values, others)
            low, high = fused(weight * below, below, low), fused(weight * above, above, high)
            place = place_of_least(low, high)
            if not place:
                continue
            codes[i, m] = new = tables.nearby.codes[m, old, place]
            biases[i] = others + shifts[place]
            for j in range(length):
                step = splat(values, tables.codewords[m, old, j] - tables.codewords[m, new, j])
                for at in range(0, width, LANES):
                    column = load(tables.spread, (part + j) * width + at)
                    store(slopes, i * width + at, fused(step, column, load(slopes, i * width + at)))
