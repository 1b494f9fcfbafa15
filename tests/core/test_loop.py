import math
from dataclasses import replace

import pytest

from re_dist.core.loop import Fit, Stop, iterate
from re_dist.core.schedule import PLAIN, Step

SCHEDULE = (Step(mu=0.25), Step(3, 0.2, 0.5))


def run(fits, schedule=(), *, max_plain=10, tol=0.01, **options):
    """Play back `fits`, and return the outcome and the steps that were asked for."""
    asked, queue = [], iter(fits)

    def advance(step):
        asked.append(step)
        fit = next(queue)
        return fit if isinstance(fit, Fit) else Fit(fit)

    return iterate(advance, schedule, max_plain=max_plain, tol=tol, **options), asked


def test_the_schedule_comes_first_then_plain_steps_up_to_the_limit():
    outcome, asked = run([9, 8, 4, Fit(2, rows=7)], SCHEDULE, max_plain=2)
    assert asked == [*SCHEDULE, PLAIN, PLAIN]
    assert outcome.stop == Stop.STEP_LIMIT == "step limit"
    assert [(r.step, r.mu, r.alpha, r.error, r.rows) for r in outcome.history] == [
        (0, 0.25, 0, 9, None),
        (1, 0.5, 3, 8, None),
        (2, 1, 0, 4, None),
        (3, 1, 0, 2, 7),
    ]


def test_a_fall_within_tol_converges():
    outcome, _ = run([200, 100, 98, 97.5, 1])
    assert (outcome.stop, len(outcome.history)) == ("converged", 4)


def test_a_rise_is_not_convergence():
    outcome, _ = run([100, 150, 150])
    assert (outcome.stop, len(outcome.history)) == ("converged", 3)


@pytest.mark.parametrize("fit", [Fit(5), Fit(0), Fit(5, settled=True)])
def test_only_two_plain_steps_can_converge(fit):
    outcome, _ = run([fit] * 9, SCHEDULE)
    assert (outcome.stop, len(outcome.history)) == ("converged", 4)


def test_the_solver_overrules_tol_both_ways():
    outcome, _ = run([5, Fit(5, settled=False), Fit(1, settled=True)])
    assert (outcome.stop, len(outcome.history)) == ("converged", 3)


@pytest.mark.parametrize("error", [math.nan, math.inf])
def test_divergence_stops_at_once_and_is_never_offered_for_a_checkpoint(error):
    seen = []
    outcome, _ = run([5, error], SCHEDULE, observe=lambda record, _: seen.append(record.step))
    assert (outcome.stop, len(outcome.history), seen) == ("diverged", 2, [0])


def test_the_observer_learns_of_the_last_step_from_the_total():
    seen = []
    run([9, 8, 4, 4], SCHEDULE, observe=lambda record, total: seen.append((record.step, total)))
    assert seen == [(0, 12), (1, 12), (2, 12), (3, 4)]


@pytest.mark.parametrize("cut", [1, 2, 3, 4])
def test_a_resumed_run_takes_the_remaining_steps_and_carries_the_clock_on(cut):
    errors = [9, 8, 4, 2, 2]
    whole, asked = run(errors, SCHEDULE)
    done = [replace(record, seconds=1000.0) for record in whole.history[:cut]]
    resumed, rest = run(errors[cut:], SCHEDULE, done=done)
    assert rest == asked[cut:]
    assert [(r.step, r.error) for r in resumed.history] == list(enumerate(errors))
    assert resumed.stop == "converged"
    assert resumed.history[-1].seconds >= 1000
