"""The greedy start: k-means on a pool of rows, then on what it leaves, once for each codebook."""

import numpy as np

from re_dist.common.threads import each, spans
from re_dist.quantisers.opq.codebooks import seed_codebooks
from re_dist.quantisers.residual.step import Parameters, bound_of
from re_dist.vectors.expansion import History
from re_dist.vectors.refill import distinct
from re_dist.vectors.search import nearest

ROUNDS = 4
"""Of Lloyd's algorithm for each codebook. The joint steps soon undo what more would gain."""
SHRINK, LONG_ROWS = 0.25, 32
"""Later codewords start this far out towards random rows. Among long rows, most that started
on one would keep it alone."""


def greedy(
    pool: np.ndarray,
    rotation: np.ndarray | None,
    shape: tuple[int, int, int],
    ordered: bool,
    seed: int,
) -> Parameters:
    """`shape` is (S, B, K). If `ordered`, every prefix counts by its relative error."""
    splits, count, size = shape
    left = pool.copy() if rotation is None else pool @ rotation.astype(np.float32)
    codebooks, errors = np.empty((*shape, left.shape[1] // splits), np.float32), np.zeros(count)
    for s, part in enumerate(np.split(left, splits, axis=1)):
        for m in range(count):
            rows, own = part.copy(), int(np.random.default_rng([seed, s, m]).integers(2**63))
            codewords = (
                _near_the_mean(rows, size, own) if m else seed_codebooks(rows, 1, size, own)[0]
            )
            codebooks[s, m], labels = _lloyd(rows, codewords)
            part -= codebooks[s, m, labels]
            errors[m] += np.square(part).sum(dtype=np.float64)
    # A prefix that already fits must not take all the weight.
    weights = 1 / np.maximum(errors, 1e-3 * errors[0] or 1.0)
    prefix_weights = weights / weights.sum() if ordered else None
    return Parameters(
        0, History.first(codebooks), codebooks, bound_of(codebooks), rotation, prefix_weights
    )


def _near_the_mean(rows: np.ndarray, size: int, seed: int) -> np.ndarray:
    """For residuals, which have no clumps for a spread-out start to find."""
    seeds = distinct(np.random.default_rng(seed).permutation(rows)[: 4 * size])
    codewords = np.resize(seeds, (size, rows.shape[1]))
    pull = (1 - SHRINK) * min(1, rows.shape[1] / LONG_ROWS) * (len(seeds) > size)
    return codewords + np.float32(pull) * (rows.mean(axis=0) - codewords)


def _lloyd(rows: np.ndarray, codewords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    for _ in range(ROUNDS):
        labels = np.concatenate(
            each(lambda at: nearest(rows[at], codewords)[0], spans(len(rows), 2048))
        )
        order = np.argsort(labels, kind="stable")
        used, starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
        codewords[used] = np.add.reduceat(rows[order], starts) / sizes[:, None]
    return codewords, labels
