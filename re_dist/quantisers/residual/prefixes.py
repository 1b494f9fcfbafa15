"""How well ordered codes serve as ids: each prefix's error, the words in use, and shared codes."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

import numpy as np

from re_dist.common.threads import each
from re_dist.core.sharded import Chunk
from re_dist.engine.table import ShardedTable
from re_dist.quantisers.residual.model import AdditiveQuantiser
from re_dist.vectors.search import squared_norms

MOST_COUNTED = 1 << 23
"""Beyond so many rows, only a share of the codes is counted, with all the rows that have them."""


@dataclass(frozen=True)
class Usage:
    errors: np.ndarray  # (M,) exact fractions
    used: np.ndarray  # (M, K) bool
    hashes: tuple[np.ndarray, ...]

    def __add__(self, other: Self) -> Self:
        errors, used = self.errors + other.errors, self.used | other.used
        return type(self)(errors, used, self.hashes + other.hashes)


@dataclass(frozen=True)
class Census:
    """One code in `every` is counted."""

    model: AdditiveQuantiser
    every: int

    def __call__(self, chunk: Chunk) -> Usage:
        first, *rest = each(self._block, chunk.blocks())
        return sum(rest, first)

    def _block(self, block: Chunk) -> Usage:
        codes, books = self.model.encode(block.rows), self.model.codebooks
        left, errors = block.rows.astype(np.float64), []
        used, hashes = np.zeros(self.model.code_shape, bool), np.zeros(len(codes), np.uint64)
        for m, words in enumerate(codes.T):
            left -= books[m, words]
            errors.append(Fraction(squared_norms(left).sum()))
            used[m, words] = True
            hashes = (hashes + words + 1) * np.uint64(0x9E3779B97F4A7C15)
            hashes ^= hashes >> 29
        return Usage(np.array(errors), used, (hashes[hashes % self.every == 0],))


def describe(table: ShardedTable, model: AdditiveQuantiser) -> dict[str, Any]:
    every = -(-table.n // MOST_COUNTED)
    usage = table.total(Census(model, every))
    counts = np.unique(np.concatenate(usage.hashes), return_counts=True)[1]
    return {
        "errors": [float(error / table.n) for error in usage.errors],
        "words_in_use": usage.used.sum(axis=1).tolist(),
        "distinct_codes": len(counts) * every,
        "rows_sharing_a_code": int(counts[counts > 1].sum()) * every,
        "estimated": every > 1,
    }
