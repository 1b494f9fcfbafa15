"""The one driver loop: the schedule's steps, then plain ones until the solver settles."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum

from re_dist.core.schedule import PLAIN, Schedule, Step


class Stop(StrEnum):
    """Why a run ended. Each member equals its text, such as `"converged"`.

    Attributes:
        CONVERGED: The plain steps no longer lowered the error by more than the tolerance.
        STEP_LIMIT: The run took the most plain steps that it was allowed. Its text is
            `"step limit"`.
        DIVERGED: The error became infinite or NaN.
    """

    CONVERGED = "converged"
    STEP_LIMIT = "step limit"
    DIVERGED = "diverged"


@dataclass(frozen=True)
class Fit:
    """What one round of a solver reports.

    `error` is the objective on y, never on ŷ. `settled` is True at a known fixed point, False
    where the solver must go on, and None to let the fall in `error` decide. `rows` counts the
    rows that the round saw, for problems that have rows.
    """

    error: float
    settled: bool | None = None
    rows: int | None = None


@dataclass(frozen=True)
class Record:
    """One finished step in the history of a run.

    Attributes:
        step: Its number, from 0.
        mu: Its μ, which is 1 in a plain step.
        alpha: Its α, which says how far the data was expanded. It is 0 in a plain step.
        error: The objective on the true data, never on the expanded data. It may rise while α > 0.
        seconds: The time from the start of the run to the end of this step.
        rows: The number of rows that the step saw, or `None` where the problem does not count them.
    """

    step: int
    mu: float
    alpha: float
    error: float
    seconds: float
    rows: int | None = None


@dataclass(frozen=True)
class Outcome:
    history: tuple[Record, ...]
    stop: Stop


Observer = Callable[[Record, int], None]
"""Called after each step with its record and the most steps that the run may take."""


def iterate(
    advance: Callable[[Step], Fit],
    schedule: Schedule,
    *,
    max_plain: int,
    tol: float,
    observe: Observer | None = None,
    done: Sequence[Record] = (),
) -> Outcome:
    """Call `advance` for each step of `schedule`, then for at most `max_plain` plain steps.

    The plain steps end once one of them lowers the error by no more than the fraction `tol`.
    `done` holds the steps of an earlier run that this one continues.
    """
    history = list(done)
    total = len(schedule) + max_plain
    began = time.perf_counter() - (history[-1].seconds if history else 0.0)
    for t in range(len(history), total):
        step = schedule[t] if t < len(schedule) else PLAIN
        fit = advance(step)
        seconds = time.perf_counter() - began
        history.append(Record(t, step.mu, step.alpha, float(fit.error), seconds, fit.rows))
        if not math.isfinite(fit.error):
            return Outcome(tuple(history), Stop.DIVERGED)
        converged = t > len(schedule) and _settled(fit, history[-2].error, tol)
        # An observer may checkpoint. It learns of a last step from the total, so that a resumed
        # run cannot take a step that the first one would not have taken.
        if observe is not None:
            observe(history[-1], t + 1 if converged else total)
        if converged:
            return Outcome(tuple(history), Stop.CONVERGED)
    return Outcome(tuple(history), Stop.STEP_LIMIT)


def _settled(fit: Fit, previous: float, tol: float) -> bool:
    if fit.settled is not None:
        return fit.settled
    return abs(previous - fit.error) <= tol * abs(previous)
