"""The compiled search for product codes under a weighting."""

from typing import NamedTuple

import numpy as np

from re_dist.native import (
    Array3,
    Matrix,
    Out,
    Vector,
    kernel,
)
from re_dist.vectors.simd.lanes import LANES, fused, least, load, minimum, splat, store

SWEEPS = 2
"""Over the subspaces. A third changes few codes."""


class Tables(NamedTuple):
    words: Array3[np.float32]  # (M, length, K)
    weighed: Array3[np.float32]  # (M, K, length): each word times its block of the spread
    sizes: Matrix[np.float32]  # (M, K) half of word · weighed word
    halves: Matrix[np.float32]  # (M, K) half of each word's squared length under l2, or else 0
    spread: Matrix[np.float32]  # (d, padded d)
    weight: float


@kernel
def revisit(
    codes: Out[Matrix[np.uint8]],
    slopes: Out[Matrix[np.float32]],
    means: Matrix[np.float32],
    biases: Vector[np.float32],
    tables: Tables,
    costs: Out[Vector[np.float32]],
    shifts: Out[Vector[np.float32]],
    pull: Out[Vector[np.float32]],
) -> None:
    """`slopes` is spread·e for each row. A word adds its `shifts` entry to the row's bias."""
    words, width = tables.words, slopes.shape[1]
    subspaces, length, size = words.shape
    for i in range(len(codes)):
        bias, unchanged = biases[i], 0
        for visit in range(SWEEPS * subspaces):
            m = visit % subspaces
            old, first = codes[i, m], m * length
            bias -= tables.halves[m, old]
            for j in range(length):
                pull[j] = -(slopes[i, first + j] + tables.weighed[m, old, j])
                bias += means[i, first + j] * words[m, j, old]
            lowest = splat(costs, np.inf)
            for at in range(0, size, LANES):
                noise, shift = load(tables.sizes, m * size + at), load(tables.halves, m * size + at)
                for j in range(length):
                    word = load(words, (first + j) * size + at)
                    noise = fused(splat(costs, pull[j]), word, noise)
                    shift = fused(splat(costs, -means[i, first + j]), word, shift)
                after = shift + splat(costs, bias)
                cost = fused(splat(costs, tables.weight) * after, after, noise)
                store(costs, at, cost)
                store(shifts, at, shift)
                lowest = minimum(cost, lowest)
            best, new = least(lowest), int(old)
            unchanged += 1
            if -np.inf < best < costs[old]:  # a row whose costs overflow keeps its code
                new, unchanged = 0, 0
                while costs[new] != best:
                    new += 1
                codes[i, m] = new
                for j in range(length):
                    step, row = (
                        splat(costs, words[m, j, old] - words[m, j, new]),
                        (first + j) * width,
                    )
                    for at in range(0, width, LANES):
                        slope = load(slopes, i * width + at)
                        store(
                            slopes,
                            i * width + at,
                            fused(step, load(tables.spread, row + at), slope),
                        )
            bias += shifts[new]
            if unchanged == subspaces:
                break
