"""The core takes the residual first and the fit second. The paper's order must give the same θ."""

import math

import numpy as np
import pytest

from re_dist.core.expansion import Expansion
from re_dist.core.loop import Fit, iterate
from re_dist.core.schedule import PLAIN, Step, algorithm1, algorithm2

Y = np.random.default_rng(0).normal(size=(7, 5))
START = np.ones(7), np.ones(5)


def f(theta):
    return np.outer(*theta)


def update(theta, target, mu):
    """A round on a rank-one fit with a ridge, so that μ matters."""
    u = mu * target @ theta[1] / (mu * theta[1] @ theta[1] + 0.05)
    return u, mu * u @ target / (mu * u @ u + 0.05)


def paper_algorithm1(alphas, ps):
    theta, y_hat, r = START, Y, 0
    for alpha, p in zip(alphas, ps, strict=True):
        theta = update(theta, y_hat, 1)
        r = p * (Y - f(theta)) + (1 - p) * r
        y_hat = Y + alpha * r
        yield f(theta)


def paper_algorithm2(mu, steps, rounds):
    rho = math.exp(-math.log(mu) / steps)
    theta, y_hat, r = START, Y, 0
    for _ in range(rounds):
        theta = update(theta, y_hat, mu)
        r = mu / (1 + mu) * (Y - f(theta)) + 1 / (1 + mu) * r
        y_hat = Y + (1 - mu) / mu * r
        mu = min(rho * mu, 1)
        yield f(theta)


def core(schedule, plain):
    theta, expansion, fits = START, Expansion(), []

    def advance(step):
        nonlocal theta
        theta = update(theta, Y + expansion.push(Y - f(theta), step), step.mu)
        fits.append(f(theta))
        return Fit(1.0, settled=False)

    iterate(advance, schedule, max_plain=plain, tol=0)
    return fits


def test_push_matches_hand_arithmetic():
    expansion = Expansion()
    assert expansion.push(np.array([4.0, -8.0]), Step(alpha=3, p=0.25)).tolist() == [3, -6]
    assert expansion.push(np.array([3.0, 0.0]), Step(alpha=2, p=0.5)).tolist() == [4, -2]
    assert expansion.push(np.array([9.0, 9.0]), PLAIN).tolist() == [0, 0]


def test_push_leaves_the_residual_alone():
    residual, expansion = np.array([1.0, 2.0]), Expansion()
    for _ in range(2):
        expansion.push(residual, Step(alpha=1, p=1))[:] = 0
    assert residual.tolist() == expansion.r.tolist() == [1, 2]


@pytest.mark.parametrize(("mu0", "steps"), [(0.1, 12), (0.5, 1), (0.02, 30)])
def test_every_iterate_is_that_of_the_papers_algorithm2(mu0, steps):
    expected = list(paper_algorithm2(mu0, steps, rounds=steps + 4))
    np.testing.assert_allclose(core(algorithm2(steps, mu0), plain=3), expected, atol=1e-9)


def test_every_iterate_is_that_of_the_papers_algorithm1():
    alphas, ps = [4, 3, 2, 1, 0.5], [0.2, 0.4, 0.1, 0.9, 1]
    expected = list(paper_algorithm1([*alphas, 0, 0, 0], [*ps, 1, 1, 1]))
    np.testing.assert_allclose(core(algorithm1(alphas, ps), plain=2), expected, atol=1e-12)
