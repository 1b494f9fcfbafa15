import math

import numpy as np
import pytest
from scipy import optimize, sparse

from re_dist import InputError, least_squares

T = np.linspace(0, 1, 30)
DECAY = 3 * np.exp(-2 * T)


def decay(theta):
    return theta[0] * np.exp(-theta[1] * T)


def decay_jac(theta):
    return np.column_stack([np.exp(-theta[1] * T), -T * decay(theta)])


def parabola(theta):
    return np.array([theta**2, theta])


def halfway(theta, target):
    return (theta + target) / 2


def identity(theta):
    return theta


def test_expansion_leaves_the_shallow_minimum_where_scipy_stays():
    y = np.array([2, 0.8])
    shallow, _, deep = np.sort(np.roots([2, 0, 1 - 2 * y[0], -y[1]]))
    assert least_squares(y, parabola, -1.5, steps=0).parameters == pytest.approx(shallow, 1e-3)
    found = least_squares(y, parabola, -1.5)
    assert found.parameters == pytest.approx(deep, 1e-4)
    assert found.stop == "converged"
    assert found.objective == pytest.approx(np.sum((y - parabola(deep)) ** 2) / 2)
    assert found.history[-1].error == found.objective


@pytest.mark.parametrize("bounds", [None, (-9, 9)])
def test_rounds_carry_the_parameters_through_zero(bounds):
    # The first round is as long as the start, and so ends next to zero.
    found = least_squares([5, 1e-9], identity, [-1, 1e-9], bounds=bounds, steps=8, max_plain=0)
    assert found.parameters[0] > 3


@pytest.mark.slow
def test_the_deep_minimum_is_found_from_every_start_near_the_shallow_one():
    fits = [least_squares([2, 0.8], parabola, start) for start in np.linspace(-2, -1, 40)[::2]]
    assert all(fit.parameters > 0 for fit in fits)


@pytest.mark.parametrize("seed", range(6))
def test_no_steps_is_scipy_and_more_steps_are_never_worse(seed):
    def peaks(theta):
        return np.exp(-(((T[:, None] - theta[:3]) * 12) ** 2)) @ theta[3:]

    rng = np.random.default_rng(seed)
    y = peaks(rng.uniform(size=6) + np.repeat([0, 1], 3)) + 0.05 * rng.normal(size=30)
    start = rng.uniform(size=6)
    peer = optimize.least_squares(lambda x: peaks(x) - y, start).cost
    assert least_squares(y, peaks, start, steps=0).objective == pytest.approx(peer, rel=1e-3)
    assert least_squares(y, peaks, start, steps=15, mu0=0.01).objective <= peer * (1 + 1e-12)


@pytest.mark.parametrize("jac", [None, decay_jac, lambda x: sparse.lil_matrix(decay_jac(x))])
def test_every_kind_of_jacobian_finds_the_truth(jac):
    found = least_squares(DECAY, decay, [1, 0], jac=jac, steps=5)
    np.testing.assert_allclose(found.parameters, [3, 2], rtol=1e-6)


def test_a_sparse_jacobian_may_have_one_column():
    found = least_squares(
        DECAY,
        lambda x: decay([3, x]),
        0.1,
        jac=lambda x: sparse.csr_array(decay_jac([3, x])[:, 1:]),
    )
    assert found.parameters == pytest.approx(2)


def test_a_round_does_not_repeat_the_differences_of_the_last():
    calls = []
    y = DECAY + np.sin(20 * T)
    least_squares(y, lambda x: calls.append(x.tobytes()) or decay(x), [1, 1], steps=9, max_plain=0)
    assert len(calls) == len(set(calls)) + 1  # the start is checked first


@pytest.mark.parametrize("bounds", [(0, [9, 1.5]), optimize.Bounds(0, [9, 1.5])])
def test_f_is_never_called_outside_the_bounds(bounds):
    rates = []
    found = least_squares(DECAY, lambda x: rates.append(x[1]) or decay(x), [1, 1], bounds=bounds)
    assert 0 <= min(rates) <= max(rates) <= 1.5
    shape = np.exp(-1.5 * T)
    np.testing.assert_allclose(found.parameters, [DECAY @ shape / (shape @ shape), 1.5], 1e-5)


@pytest.mark.parametrize("gain", [1e-12, 1e12])
def test_the_units_of_y_do_not_matter(gain):
    found = least_squares(gain * DECAY, lambda x: gain * decay(x), [1, 0], steps=5)
    np.testing.assert_allclose(found.parameters, [3, 2], rtol=1e-6)


def test_a_float32_model_is_still_differentiated():
    found = least_squares(DECAY, lambda x: decay(x).astype(np.float32), [1, 1], steps=5)
    np.testing.assert_allclose(found.parameters, [3, 2], rtol=1e-4)


@pytest.mark.parametrize("jac", [None, lambda w: 1j * T * np.exp(1j * w * T)])
def test_complex_data_is_fitted_in_both_parts(jac):
    found = least_squares(np.exp(-2j * T), lambda w: np.exp(1j * w * T), 1.0, jac=jac, steps=5)
    assert found.parameters == pytest.approx(-2)


def test_parameters_keep_their_shape_and_f_may_spoil_its_argument_and_reuse_its_buffer():
    y, start, buffer = np.arange(6.0).reshape(2, 3), np.ones((2, 3)), np.empty((2, 3))

    def doubled(theta):
        np.multiply(theta, 2, out=buffer)
        theta[:] = np.nan
        return buffer

    np.testing.assert_allclose(least_squares(y, doubled, start, steps=3).parameters, y / 2, 0, 1e-7)
    assert (start == 1).all()


def test_trial_steps_may_leave_the_domain_of_f():
    found = least_squares(np.log(0.01), np.log, 5.0, steps=10)
    assert found.parameters == pytest.approx(0.01)


def test_a_jacobian_that_breaks_down_is_reported_as_divergence():
    def jac(theta):
        return decay_jac(theta) * (1 if theta[0] == 1 else np.nan)

    found = least_squares(DECAY, decay, [1, 0], jac=jac, steps=3)
    assert found.stop == "diverged"
    assert found.objective == pytest.approx(np.sum((DECAY - decay(found.parameters)) ** 2) / 2)


def test_an_error_inside_f_passes_through():
    def fragile(theta):
        if theta[0] > 2:
            raise ValueError("mine")
        return decay(theta)

    with pytest.raises(ValueError, match="mine"):
        least_squares(DECAY, fragile, [1, 0])


def targets(**options):
    """What an update that stays at 0 is asked to fit, for y = 1."""
    seen = []

    def stay(theta, target, mu):
        seen.append((float(target), mu))
        return theta

    least_squares(1, identity, 0.0, update=stay, regulariser=abs, max_plain=1, **options)
    return seen


def test_algorithm2_expands_and_reweights_as_by_hand():
    # r is 1/5, then 1/3 + (2/3)·(1/5).
    expected = [(1, 0.25), (1 + 3 / 5, 0.5), (1 + 7 / 15, 1), (1, 1)]
    np.testing.assert_allclose(targets(steps=2, mu0=0.25), expected)


@pytest.mark.parametrize(
    "options", [{"alpha": [2, 1], "p": 0.5}, {"alpha": 2, "p": [0.5, 0.5]}, {"steps": 2}]
)
def test_algorithm1_expands_as_by_hand(options):
    expected = [(1, 1), (2, 1), (1.75, 1), (1, 1)]
    np.testing.assert_allclose(targets(**{"alpha": 2, "p": 0.5} | options), expected)


def test_a_regularised_run_reaches_the_lasso_solution_and_counts_the_penalty():
    def shrink(theta, target, mu):
        return np.sign(target) * np.maximum(np.abs(target) - 1 / mu, 0)

    found = least_squares(
        [3, -0.5], identity, np.zeros(2), update=shrink, regulariser=lambda x: np.abs(x).sum()
    )
    np.testing.assert_allclose(found.parameters, [2, 0])
    assert found.objective == pytest.approx((1 + 0.25) / 2 + 2)


def test_lloyd_as_an_update_leaves_its_local_minimum():
    rows = np.array([0.0, 2, 3.2])
    start = {"means": np.array([1, 3.2])}  # without labels, so f cannot take it

    def centroids(theta):
        return theta["means"][theta["labels"]]

    def lloyd(theta, target):
        labels = np.abs(target[:, None] - theta["means"]).argmin(axis=1)
        theta["means"][:] = [target[labels == c].mean() for c in range(2)]
        target[:] = np.nan
        return theta | {"labels": labels}

    assert least_squares(rows, centroids, start, update=lloyd, steps=0).objective == 1
    found = least_squares(rows, centroids, start, update=lloyd, mu0=0.5)
    np.testing.assert_allclose(found.parameters["means"], [0, 2.6])
    assert (found.objective, found.stop) == (pytest.approx(0.36), "converged")
    assert start["means"].tolist() == [1, 3.2]


def test_plain_steps_resume_from_the_lowest_objective_seen():
    path, given = iter([3.0, 1.0, 8.0, 0.5]), []

    def scripted(theta, target):
        given.append(float(theta))
        theta[...] = next(path)
        return theta

    found = least_squares(0, identity, np.array(9.0), update=scripted, steps=2, max_plain=1)
    assert given == [9, 3, 1, 1]
    assert (found.parameters, found.objective, found.stop) == (0.5, 0.125, "step limit")


def test_a_diverged_run_returns_the_best_parameters_with_their_objective():
    path = iter([3.0, 1.0, 2.0, math.inf])
    found = least_squares(0, identity, 9.0, update=lambda *_: next(path))
    assert (found.parameters, found.objective, found.stop) == (1, 0.5, "diverged")
    assert [record.error for record in found.history] == [4.5, 0.5, 2, math.inf]


def test_an_exact_fit_converges_though_rounding_keeps_changing():
    rng = np.random.default_rng(0)
    found = least_squares(
        T, identity, T, update=lambda _, target: target + 1e-16 * rng.normal(size=30), steps=0
    )
    assert (found.stop, len(found.history)) == ("converged", 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 9, "p": 0.5}, r"unstable.*keep p at or below 0\.2"),
        ({"alpha": [1, 9], "p": 0.5}, "at step 1 are unstable"),
        ({"alpha": 1}, "both alpha and p"),
        ({"alpha": 1, "p": 1, "mu0": 0.5}, "only mu0"),
        ({"alpha": [1, 0], "p": [1, 1, 1]}, "each of 2 steps"),
        ({"alpha": [1, 0], "p": 1, "steps": 5}, "each of 5 steps"),
        ({"alpha": 1, "p": 1, "steps": -1}, "steps must"),
        ({"mu0": "0.1"}, "mu0 must"),
        ({"mu0": 0}, "mu0 must"),
        ({"steps": 0, "max_plain": 0}, "max_plain must"),
        ({"tol": math.nan}, "tol must"),
        ({"y": np.where(T > 0.5, np.nan, T)}, r"y\[15\] is nan.*y\[observed\]"),
        ({"y": np.ma.masked_greater(T, 0.5)}, "masked"),
        ({"y": sparse.eye(3)}, "sparse"),
        ({"y": []}, "y is empty"),
        ({"y": ["a"]}, "y must hold numbers"),
        ({"y": 1e200 * T}, "rescale"),
        ({"y": T[:, None]}, r"shape \(30,\), but y has shape \(30, 1\)"),
        ({"f": T}, "f must be a function"),
        ({"f": lambda t, a: t}, r"called as f\(parameters\)"),
        ({"f": lambda _: None}, "not None"),
        ({"f": lambda _: T * 1j}, "make y complex"),
        ({"f": lambda _: T + np.inf}, r"f\(start\)\[0\] is inf"),
        ({"start": [1, np.inf]}, r"start\[1\] is inf"),
        ({"start": [1j, 1]}, "real numbers"),
        ({"start": [[1, 2], [3]]}, "one array"),
        ({"jac": lambda x: decay_jac(x).T}, r"must be \(30, 2\)"),
        ({"jac": lambda x: decay_jac(x) * np.nan}, "not finite"),
        ({"bounds": (2, 3)}, "parameter 0 starts at 1"),
        ({"bounds": (1, 1)}, "lower must be below upper"),
        ({"bounds": (0, [1, 2, 3])}, r"shape \(2,\)"),
        ({"regulariser": np.sum}, "give your own update"),
        ({"update": halfway, "jac": decay_jac}, "leave them out"),
        ({"update": halfway, "regulariser": np.sum}, r"update\(parameters, target, mu\)"),
        ({"update": lambda *_: None}, "update returned None"),
        ({"update": lambda x, *_: x, "regulariser": np.abs}, "sum it"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        least_squares(**{"y": DECAY, "f": decay, "start": [1, 1]} | change)
