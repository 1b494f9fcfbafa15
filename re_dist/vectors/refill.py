"""Keeping every centroid or codeword in use."""

import numpy as np

from re_dist.vectors.search import squared_norms
from re_dist.vectors.tables import by_slab


def distinct(rows: np.ndarray) -> np.ndarray:
    """The first row of each value, in order. Where all differ, that is `rows` itself."""
    factors = np.random.default_rng(0).integers(2**63, size=rows.shape[1], dtype=np.uint64) * 2 + 1
    keys = by_slab(lambda some: _bits(some) @ factors, rows)
    _, groups, counts = np.unique(keys, return_inverse=True, return_counts=True)
    kept = counts[groups] == 1
    if kept.all():
        return rows
    alike = np.flatnonzero(~kept)
    whole = _bits(rows[alike]).view(f"V{rows.shape[1] * rows.itemsize}")
    kept[alike[np.unique(whole[:, 0], return_index=True)[1]]] = True
    return rows[kept]


def _bits(rows: np.ndarray) -> np.ndarray:
    """Unsigned integers that are equal where the floats are, whatever the sign of a zero."""
    return np.ascontiguousarray(rows + 0.0).view(f"u{rows.itemsize}")


def refills(
    old: np.ndarray, new: np.ndarray, mass: np.ndarray, errors: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Empty clusters, the worst clusters, and a short random offset by which to part each pair.

    `errors` were measured from the `old` centroids. A cluster of identical rows is never split.
    """
    rounding = squared_norms(new) * (64 * np.finfo(old.dtype).eps) ** 2 + 2.0**-70
    shifts = by_slab(lambda after, before: squared_norms(after - before), new, old)
    spread = errors - 1.0001 * mass * (shifts + rounding)
    empty = np.flatnonzero(mass <= 0)
    worst = np.argsort(-spread, kind="stable")[: len(empty)]
    split = worst[(spread[worst] > 0) & (mass[worst] > 0)]
    offsets = rng.standard_normal((len(split), old.shape[1]))
    offsets *= np.sqrt(spread[split] / mass[split] / squared_norms(offsets))[:, None] / 8
    return empty[: len(split)], split, offsets


def refill_codebooks(
    old: np.ndarray, new: np.ndarray, mass: np.ndarray, errors: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Refill the empty codewords of the (M, K, length) codebooks `new`, and say which they were."""
    refilled = np.zeros(mass.shape, bool)
    for m in np.flatnonzero((mass == 0).any(axis=1)):
        taken, split, offsets = refills(old[m], new[m], mass[m], errors[m], rng)
        new[m, taken], new[m, split] = new[m, split] + offsets, new[m, split] - offsets
        refilled[m, taken] = True
    return refilled
