"""The compiled search for the scale at which RaBitQ rounds each row."""

import numpy as np

from re_dist.native import Matrix, Out, Vector, inlined, kernel
from re_dist.vectors.simd.lanes import LANES, fused, load, minimum, splat, total

SCALES = 0.9, 2.6
TRIES = 8
"""A row's scale is sought in two rounds of so many tries, between those multiples of the scale at
which its largest value just fits. FAISS tries every scale, which gains little and is slow.
"""


@inlined
def _cosine(sizes: np.ndarray, i: int, d: int, scale: float, levels: int) -> float:
    """Of row i and its rounding at `scale`, times the row's length."""
    width, dots, squares = sizes.shape[1], splat(sizes, 0.0), splat(sizes, 0.0)
    half, shift = splat(sizes, 0.5), splat(sizes, 1.5 * 2**23)  # adding it drops the fraction
    for at in range(i * width, (i + 1) * width, LANES):
        size = load(sizes, at)
        level = (
            minimum(size * splat(sizes, scale), splat(sizes, levels - 0.5)) - half + shift - shift
        )
        dots, squares = fused(size, level + half, dots), fused(level + half, level + half, squares)
    return total(dots) / np.sqrt(total(squares) - (width - d) / 4)


@kernel
def round_rows(
    rows: Matrix[np.float32],
    sizes: Matrix[np.float32],
    largest: Vector[np.float32],
    bits: int,
    packed: Out[Matrix[np.uint8]],
    dots: Out[Vector[np.float32]],
) -> None:
    """Pack each value's `bits` below its sign, and give each row's product with its rounding."""
    levels, d = 1 << bits, rows.shape[1]
    for i in range(len(rows)):
        fitting = levels / max(largest[i], 1e-30)
        low, high, best, scale = fitting * SCALES[0], fitting * SCALES[1], -1.0, fitting
        for _ in range(2):
            step = (high / low) ** (1 / (TRIES - 1))
            for _ in range(TRIES):
                cosine = _cosine(sizes, i, d, low, levels)
                if cosine > best:
                    best, scale = cosine, low
                low *= step
            low, high = scale / step, scale * step
        dot, waiting, count, at = 0.0, 0, 0, 0
        for j in range(d):
            level = min(int(sizes[i, j] * scale), levels - 1)
            dot += sizes[i, j] * (level + 0.5)
            waiting |= (level ^ (levels - 1) * (rows[i, j] <= 0)) << count
            count += bits
            packed[i, at] = waiting & 255
            full = count >> 3
            at, waiting, count = at + full, waiting >> 8 * full, count & 7
        if count:
            packed[i, at] = waiting
        dots[i] = dot
