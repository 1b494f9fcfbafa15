"""How well ordered codes serve as ids: each prefix's error, codewords in use, and shared codes."""

from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from re_dist.common.threads import each
from re_dist.core.sharded import Chunk
from re_dist.engine.table import ShardedTable
from re_dist.quantisers.residual.model import AdditiveQuantiser
from re_dist.vectors.search import squared_norms
from re_dist.vectors.sums import Summable

MOST_COUNTED = 1 << 23
"""Beyond so many rows, only a share of the codes is counted, with all the rows that have them."""


@dataclass(frozen=True)
class Usage(Summable):
    errors: np.ndarray  # (M,) exact fractions
    used: np.ndarray  # (M, K) bool, so that adding is OR
    hashes: tuple[np.ndarray, ...]


def _usage(model: AdditiveQuantiser, every: int, chunk: Chunk) -> Usage:
    """One code in `every` is counted."""

    def measure(block: Chunk) -> Usage:
        codes, left, errors = model.encode(block.rows), block.rows.astype(np.float64), []
        used, hashes = np.zeros(model.code_shape, bool), np.zeros(len(codes), np.uint64)
        for m, column in enumerate(codes.T):
            left -= model.codebooks[m, column]
            errors.append(Fraction(squared_norms(left).sum()))
            used[m, column] = True
            hashes = (hashes + column + 1) * np.uint64(0x9E3779B97F4A7C15)
            hashes ^= hashes >> 29
        return Usage(np.array(errors), used, (hashes[hashes % every == 0],))

    first, *rest = each(measure, chunk.blocks())
    return sum(rest, first)


def describe(table: ShardedTable, model: AdditiveQuantiser) -> dict[str, Any]:
    every = -(-table.n // MOST_COUNTED)
    usage = table.total(partial(_usage, model, every))
    counts = np.unique(np.concatenate(usage.hashes), return_counts=True)[1]
    return {
        "errors": [float(error / table.n) for error in usage.errors],
        "words_in_use": usage.used.sum(axis=1).tolist(),
        "distinct_codes": len(counts) * every,
        "rows_sharing_a_code": int(counts[counts > 1].sum()) * every,
        "estimated": every > 1,
    }
