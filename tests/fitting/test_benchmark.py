from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from harness.problems import PROBLEMS, multi_start, row


@pytest.mark.parametrize("name", [name for name in PROBLEMS if "own update" not in name])
def test_each_jacobian_matches_differences(name):
    problem = PROBLEMS[name](np.random.default_rng(0))
    theta = problem.draw()
    np.testing.assert_allclose(problem.jac(theta), approx_fprime(theta, problem.f), 1e-4, 1e-4)


def test_multi_start_spends_exactly_its_budget():
    problem, calls = PROBLEMS["2 sinusoids"](np.random.default_rng(0)), []
    watched = replace(
        problem,
        f=lambda x: calls.append(x) or problem.f(x),
        jac=lambda x: calls.append(x) or problem.jac(x),
    )
    multi_start(watched, problem.f(problem.draw()), problem.draw(), 150)
    assert len(calls) == 150


@pytest.mark.parametrize("name", [name for name in PROBLEMS if "phase" in name or "own" in name])
def test_the_benchmark_prints_a_row_for_both_kinds_of_solver(name):
    cells = row(name, 1, steps=5).strip("| ").split(" | ")
    assert cells[0] == name
    assert set(cells[1:5]) <= {"0%", "100%"}
