"""Odd rows: a few that lie far beyond all the others, with empty space between.

They are found from a count of the rows in thin shells around the centre, which sums exactly over
shards. A heavy tail has no such gap, so its rows are not odd.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from re_dist.core.bfloat16 import widened
from re_dist.core.sharded import BLOCK, Chunk
from re_dist.core.threads import spans
from re_dist.io.rows import Faults, Rows
from re_dist.io.views import ConvertedRows
from re_dist.vectors.search import squared_norms
from re_dist.vectors.survey import SHELLS, SHELLS_AN_OCTAVE, Survey, look

GAP, MOST_SHARE = 1.5, 0.02
"""Rows are odd beyond so many empty octaves of distance, if they are no more than this share."""
SENTINEL_GAP = 14
"""The gap where long rows matter. Much beyond it, float32 would lose the other rows beside them."""
VAST_GAP, MOST_BEYOND_VAST = 30, 0.25
"""A gap that no real measurement has, beyond which even many rows are odd."""
KEPT_ROWS, KEPT_VALUES = 2048, 1 << 22
"""The most odd rows that the driver sees."""


def odd_radius(survey: Survey, *, only_sentinels: bool) -> float:
    """The distance beyond which rows are odd. It is infinite if none are."""
    if survey.shells is None or not survey.unit:
        return math.inf
    filled = np.flatnonzero(survey.shells[1:]) + 1  # the first holds the rows at the centre
    beyond = 1 - np.cumsum(survey.shells)[filled[:-1]] / survey.shells.sum()
    gaps = (np.diff(filled) - 1) / SHELLS_AN_OCTAVE
    few = (gaps >= (SENTINEL_GAP if only_sentinels else GAP)) & (beyond <= MOST_SHARE)
    found = np.flatnonzero(few | (gaps >= VAST_GAP) & (beyond <= MOST_BEYOND_VAST))
    return _distance(survey, filled[found[0]] + 2) if len(found) else math.inf


def _distance(survey: Survey, shell: float) -> float:
    return survey.unit * 2.0 ** float((shell - SHELLS // 2) / SHELLS_AN_OCTAVE)


@dataclass(frozen=True)
class Bulk:
    """The rows within `radius` of `centre`. With no centre, a row's weight is its distance."""

    centre: np.ndarray | None
    radius: float

    def distances(self, rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        if self.centre is None:
            return np.zeros(len(rows)) if weights is None else weights
        return np.sqrt(squared_norms(np.subtract(rows, self.centre, dtype=np.float64)))

    def __call__(self, chunk: Chunk) -> "OddRows":
        far = [self.distances(block.rows, block.weights) > self.radius for block in chunk.blocks()]
        found = np.flatnonzero(np.concatenate(far))
        weights = np.ones(len(found)) if chunk.weights is None else chunk.weights[found]
        return OddRows(
            len(found), chunk.start + found, widened(chunk.rows[found]), weights
        ).thinned()


@dataclass(frozen=True)
class OddRows:
    """How many there are; and a fair sample of them, by ascending row number."""

    count: int
    numbers: np.ndarray
    rows: np.ndarray
    weights: np.ndarray

    def __add__(self, later: Self) -> Self:
        names = "numbers", "rows", "weights"
        joined = (np.concatenate([getattr(self, name), getattr(later, name)]) for name in names)
        return type(self)(self.count + later.count, *joined).thinned()

    def thinned(self) -> Self:
        hashes = self.numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        kept = np.sort(np.argsort(hashes)[: min(KEPT_ROWS, KEPT_VALUES // self.rows.shape[1])])
        return type(self)(self.count, self.numbers[kept], self.rows[kept], self.weights[kept])

    def named(self, rows: Rows) -> str:
        places = "; ".join(rows.locate(number) for number in self.numbers[:3].tolist())
        if self.count == 1:
            return f"1 row lies far from all the others ({places})"
        more = "; and others" * (self.count > 3)
        return f"{self.count:,} rows lie far from all the others ({places}{more})"


class TemperedRows(ConvertedRows):
    """Odd rows weigh nothing, and hold `stand_in`. Beyond `soft`, weight falls as 1/distance²."""

    def __init__(self, source: Rows, bulk: Bulk, stand_in: np.ndarray, soft: float) -> None:
        super().__init__(source, source.d, source.dtype)
        self._bulk, self._stand_in, self._soft = bulk, stand_in, soft

    def _convert(self, block: np.ndarray, faults: Faults) -> tuple[np.ndarray, Faults]:
        if (odd := self._bulk.distances(block) > self._bulk.radius).any():
            block = np.where(odd[:, None], self._stand_in.astype(block.dtype), block)
        return block, faults

    def weights(self, start: int, stop: int) -> np.ndarray:
        def tempered(first: int, last: int) -> np.ndarray:
            given = self._source.weights(first, last)
            distances = self._bulk.distances(self._source.fetch(first, last), given)
            shares = (distances <= self._bulk.radius) / np.maximum(distances / self._soft, 1) ** 2
            return shares if given is None else shares * given

        cuts = spans(stop - start, 4 * BLOCK)
        return np.concatenate([tempered(start + at.start, start + at.stop) for at in cuts])


def ordinary(rows: np.ndarray, *, only_sentinels: bool) -> np.ndarray:
    """Those of a few rows that are not odd."""
    survey = look(Chunk(0, rows), 0)
    bulk = Bulk(survey.centre, odd_radius(survey, only_sentinels=only_sentinels))
    return rows if bulk.radius == math.inf else rows[bulk.distances(rows) <= bulk.radius]
