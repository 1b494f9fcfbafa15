"""What the settings of an additive run come to, for rows of one shape."""

from dataclasses import dataclass
from typing import NamedTuple

from re_dist.quantisers.protocol import Plan
from re_dist.quantisers.settings import USUAL_MU0, USUAL_TOL, Settings, given_or
from re_dist.vectors.expansion import LEAST_REMEMBERED_MU

MOST_CODEWORDS = 8192
"""In a part. The solve takes the cube of this, and a thread's counts 4 bytes times its square."""
MOST_PAIRS = 1 << 27
"""Pairs of codewords, over all parts."""
CHEAP_CODEWORDS, CHEAP_LENGTH, FEW_CODEBOOKS = 2048, 256, 4
"""With no `splits`, a part has at most so many codewords; and beyond that length, few codebooks.

Larger parts leave less error, but the table of pairs leaves the cache.
"""


class Preset(NamedTuple):
    """`steps` see `early_rows` rows through a `beam`, and then `plain` steps see all."""

    steps: int
    plain: int
    beam: int
    early_rows: int


PRESETS = {
    "fast": Preset(steps=7, plain=1, beam=4, early_rows=1 << 16),
    "balanced": Preset(steps=24, plain=2, beam=8, early_rows=1 << 18),
    "best": Preset(steps=120, plain=4, beam=16, early_rows=1 << 20),
}


@dataclass(frozen=True, kw_only=True)
class RQPlan(Plan):
    splits: int
    beam: int
    stores_residuals: bool
    exact_search: bool


def plan_for(settings: Settings, splits: int, n: int) -> RQPlan:
    preset = PRESETS[settings.preset]
    steps, mu0 = given_or(settings.steps, preset.steps), settings.mu0 or USUAL_MU0
    max_iter = given_or(settings.max_iter, preset.plain + preset.steps * (steps == 0))
    whole = settings.pure or steps == 0 or max_iter == 0
    return RQPlan(
        splits=splits,
        steps=steps,
        mu0=mu0,
        max_iter=max_iter,
        tol=given_or(settings.tol, USUAL_TOL),
        early_rows=n if whole else min(n, preset.early_rows),
        beam=preset.beam,
        stores_residuals=steps > 0 and (settings.pure or mu0 < LEAST_REMEMBERED_MU),
        exact_search=settings.search == "exact",
    )


def fits(m: int, size: int, splits: int) -> bool:
    codewords = m // splits * size
    return codewords <= MOST_CODEWORDS and splits * codewords * (codewords - size) <= MOST_PAIRS


def splits_that_fit(m: int, size: int, d: int) -> list[int]:
    return [s for s in range(1, min(m, d) + 1) if m % s == 0 and fits(m, size, s)]


def usual_splits(m: int, size: int, d: int) -> int:
    """The fewest cheap parts. One codebook to a part is only OPQ, so that comes last."""
    options = splits_that_fit(m, size, d)
    options = [s for s in options if s < m] or options or [1]
    cheap = (s for s in options if m // s * size <= CHEAP_CODEWORDS)
    return next((s for s in cheap if d / s <= CHEAP_LENGTH or m // s <= FEW_CODEBOOKS), options[-1])
