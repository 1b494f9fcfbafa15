"""What the settings of a k-means run come to, for rows of one shape."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from re_dist.quantisers.protocol import Plan
from re_dist.quantisers.settings import USUAL_MU0, USUAL_TOL, Budget, Settings, given_or
from re_dist.vectors.expansion import LEAST_REMEMBERED_MU
from re_dist.vectors.simd.lanes import LANES, padded

USUAL_PERIOD = 3
"""Steps between renewals of the candidates. Fewer miss less, and each takes the driver's time."""
MU0_BY_STEPS = (30, 120), (USUAL_MU0, 0.3)
"""A long run gains from a harder push, from which a short one has no time to recover."""
MOVING_SHARE = 0.75
"""Of the schedule, in which centroids may move. The rest lets the last moves settle."""
BALANCING_STEPS = 9
"""The fewest steps that leave room for two rounds of splitting large lists."""
LLOYD_STEPS = 300
MAX_PLUS_PLUS = 16_384
EVEN = 1.3
"""Up to this unevenness, rows drawn by error are much like random ones."""
FURTHER_TOL = 2e-4
"""Ends the plain steps of a further try. Lower gains hundredths of a percent, slowly."""
START_SHARE = 0.02
"""Of the budget, that k-means++ may take. Beyond it, more steps from random rows gain more."""
BY_ERROR, AGAIN = "rows drawn by their error", "the first run's centroids"
"""The starts of a further try."""
POOL = "k-means++ on a pool"
SMALL = "the best of many on the driver"
SMALL_VALUES = 1 << 18
"""The most that a table with that start holds. Beyond it the schedule is as quick, and scales."""
TINY_VALUES = 1 << 15
"""Below so many, a swap costs next to nothing, and over four clusters get twice as many."""


class Preset(NamedTuple):
    """`plain` steps at least follow the schedule. `misses` is as in the plan.

    A small table gets so many `starts`, and so many `swaps` for each centroid.
    """

    budget: Budget
    plain: int
    misses: float
    starts: int
    swaps: int


PRESETS = {
    "fast": Preset(Budget(7, 40, 1e9), plain=1, misses=0.25, starts=1, swaps=1),
    "balanced": Preset(Budget(18, 240, 1.5e10), plain=2, misses=0.1, starts=4, swaps=2),
    "best": Preset(Budget(100, 2000, 2e11), plain=10, misses=0.05, starts=20, swaps=20),
}


@dataclass(frozen=True, kw_only=True)
class KMeansPlan(Plan):
    """Candidates are renewed, and centroids moved, every `period` steps; moves end at `last_move`.

    `misses` is the share of a full search's gain that candidates may lose. None has FAISS
    search all centroids.
    """

    init: str
    misses: float | None
    period: int
    last_move: int
    stores_residuals: bool
    spherical: bool
    balances: bool
    starts: int = 1  # these two are for a small table
    swaps: int = 0

    @property
    def sweeps(self) -> int:
        return self.steps + bool(self.steps) + self.max_iter


def plan_for(settings: Settings, k: int, init: str, balances: bool, n: int, d: int) -> KMeansPlan:
    budget, plain, misses, _, _ = PRESETS[settings.preset]
    affordable = budget.steps(n * padded(d) * (min(k, 64) + 48))  # usual candidates, and sums
    steps = given_or(settings.steps, max(affordable, BALANCING_STEPS * balances))
    mu0 = settings.mu0 or round(float(np.interp(steps, *MU0_BY_STEPS)), 3)
    textbook = settings.pure or steps == 0
    max_iter = LLOYD_STEPS if textbook else max(plain, (affordable - budget.least) // 2)
    if init == "auto":  # k-means++ favours sparse rows, as lists must not
        cheap = not balances and pool_rows(k) * k * (d + 16) <= START_SHARE * budget.work
        init = POOL if cheap else "random"
    return KMeansPlan(
        init=init.replace("kmeans", "k-means"),
        steps=steps,
        mu0=mu0,
        max_iter=given_or(settings.max_iter, max_iter),
        tol=given_or(settings.tol, 0.0 if textbook else USUAL_TOL),
        early_rows=n,
        misses=None if settings.search == "exact" else 0.0 if textbook else misses,
        period=max(USUAL_PERIOD, min(k * k // (16 * n), steps // 2)),
        last_move=0 if textbook or k == 1 else int(steps * MOVING_SHARE),
        stores_residuals=steps > 0 and (settings.pure or mu0 < LEAST_REMEMBERED_MU),
        spherical=settings.metric != "l2",
        balances=balances,
    )


def for_small_table(plan: KMeansPlan, settings: Settings, k: int, n: int, d: int) -> KMeansPlan:
    """The plan with the search of `small.py` in the place of its schedule, if that suits."""
    values, preset = n * (d + 8), PRESETS[settings.preset]  # a row's own work is as for 8 more
    if k > LANES or values > SMALL_VALUES or plan.spherical or plan.misses is None:
        return plan
    swaps = k * preset.swaps * (2 if values < TINY_VALUES and k > 4 else 1)
    plain = refining(plan, given_or(settings.max_iter, LLOYD_STEPS))
    return replace(plain, init=SMALL, starts=preset.starts, swaps=swaps)


def further_tries(
    first: KMeansPlan, settings: Settings, k: int, n: int, d: int
) -> list[KMeansPlan]:
    """For uneven rows, on which a random start and a short run end far from a minimum.

    The last is the plain solver, since among many copies expansion can end higher than that.
    """
    fast = settings.preset == "fast"
    patient = replace(settings, preset="balanced") if fast else settings
    plan = plan_for(patient, k, BY_ERROR if k <= MAX_PLUS_PLUS else AGAIN, False, n, d)
    max_iter, tol = given_or(settings.max_iter, LLOYD_STEPS), given_or(settings.tol, FURTHER_TOL)
    plan, preset = replace(plan, max_iter=max_iter, tol=tol), PRESETS[patient.preset]
    if settings.steps or settings.mu0 or plan.misses is None:
        return [plan]
    if k <= LANES and not plan.spherical:
        swapping = replace(refining(plan, max_iter), starts=preset.starts, swaps=k * preset.swaps)
        return [swapping] * (fast or first.init != SMALL)
    repeats = not fast and first.init == POOL and n <= pool_rows(k)
    return [plan] * (not repeats) + [replace(plan, steps=0, last_move=0)] * (plan.init == BY_ERROR)


def refining(plan: KMeansPlan, max_iter: int | None) -> KMeansPlan:
    """Plain steps in the place of all the plan's, so that each centroid stays with its rows."""
    max_iter, misses = given_or(max_iter, plan.sweeps), plan.misses and 0.0
    return replace(plan, steps=0, max_iter=max_iter, misses=misses, last_move=0)


def pool_rows(k: int) -> int:
    """The most rows that k-means++ holds on the driver."""
    return max(8192, 5 * k)
