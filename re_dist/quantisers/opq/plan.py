"""What the settings of an OPQ run come to, for rows of one shape."""

from dataclasses import dataclass
from typing import NamedTuple

from re_dist.quantisers.protocol import Plan
from re_dist.quantisers.settings import USUAL_MU0, USUAL_TOL, Budget, Settings, given_or
from re_dist.vectors.expansion import LEAST_REMEMBERED_MU

ROWS_A_DIMENSION = 128
"""Long rows get a larger sample, since their rotation has more to learn."""


class Preset(NamedTuple):
    """The schedule sees `early_rows` rows, and then `plain` steps see all."""

    budget: Budget
    plain: int
    early_rows: int


PRESETS = {
    "fast": Preset(Budget(5, 20, 3e10), plain=1, early_rows=1 << 15),
    "balanced": Preset(Budget(32, 100, 5e10), plain=3, early_rows=1 << 18),
    "best": Preset(Budget(150, 500, 5e11), plain=6, early_rows=1 << 20),
}


@dataclass(frozen=True, kw_only=True)
class OPQPlan(Plan):
    dims: int
    stores_residuals: bool


def plan_for(settings: Settings, size: int, dims: int, n: int) -> OPQPlan:
    """For codebooks of `size` codewords, and rows that are rotated into `dims` dimensions."""
    budget, plain, early_rows = PRESETS[settings.preset]
    early_rows = min(n, max(early_rows, ROWS_A_DIMENSION * min(dims, 1024)))
    step_work = early_rows * dims * (2 * dims + size) + 20 * dims**3  # the sweep, and an SVD
    steps, mu0 = given_or(settings.steps, budget.steps(step_work)), settings.mu0 or USUAL_MU0
    max_iter = given_or(settings.max_iter, plain if steps else budget.least)
    return OPQPlan(
        dims=dims,
        steps=steps,
        mu0=mu0,
        max_iter=max_iter,
        tol=given_or(settings.tol, USUAL_TOL),
        early_rows=n if settings.pure or steps == 0 or max_iter == 0 else early_rows,
        stores_residuals=settings.pure or (steps > 0 and mu0 < LEAST_REMEMBERED_MU),
    )
