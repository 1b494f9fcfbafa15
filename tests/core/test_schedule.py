import math

import numpy as np
import pytest

from re_dist import InputError
from re_dist.core.schedule import MAX_STEPS, PLAIN, Step, algorithm1, algorithm2, mu_ramp


def test_mu_grows_geometrically_to_exactly_one():
    assert mu_ramp(3, 0.125) == pytest.approx([0.125, 0.25, 0.5, 1])
    assert mu_ramp(7, 0.1)[-1] == 1


def test_algorithm2_matches_hand_arithmetic():
    steps = [(step.alpha, step.p, step.mu) for step in algorithm2(2, 0.25)]
    np.testing.assert_allclose(steps, [(0, 0, 0.25), (3, 0.2, 0.5), (1, 1 / 3, 1)])


@pytest.mark.parametrize("mu0", [1e-6, 0.01, 0.5, 1])
def test_algorithm2_is_always_stable(mu0):
    assert all((1 - s.p - s.alpha * s.p) ** 2 < 1 for s in algorithm2(50, mu0)[1:])


def test_no_steps_is_the_plain_solver():
    assert algorithm2(0, 0.1) == algorithm1([], []) == ()


def test_algorithm1_opens_with_a_plain_fit_and_never_reweights():
    assert algorithm1([2, 1], [0.5, 1]) == (PLAIN, Step(2, 0.5, 1), Step(1, 1, 1))


@pytest.mark.parametrize("alpha", [1, 2, 9, 99])
def test_algorithm1_takes_the_stability_limit_and_refuses_beyond_it(alpha):
    limit = 2 / (1 + alpha)
    assert algorithm1([alpha], [limit])[1].p == limit
    with pytest.raises(InputError, match=r"at step 1 are unstable.*at or below"):
        algorithm1([0, alpha * 1.001], [1, limit])


@pytest.mark.parametrize(
    ("alphas", "ps"),
    [([-1], [0.5]), ([math.nan], [0.5]), ([math.inf], [0.5]), ([1], [0]), ([0], [1.5]), ([1], [])],
)
def test_algorithm1_refuses_values_out_of_range(alphas, ps):
    with pytest.raises(InputError, match="alpha"):
        algorithm1(alphas, ps)


@pytest.mark.parametrize(
    ("steps", "mu0", "name"),
    [
        (-1, 0.1, "steps"),
        (2.5, 0.1, "steps"),
        (MAX_STEPS + 1, 0.1, "steps"),
        (5, 0, "mu0"),
        (5, 1.1, "mu0"),
        (5, math.nan, "mu0"),
    ],
)
def test_algorithm2_refuses_values_out_of_range(steps, mu0, name):
    with pytest.raises(InputError, match=name):
        algorithm2(steps, mu0)
