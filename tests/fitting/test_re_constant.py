import itertools
import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

from re_dist import InputError, least_squares, re_constant


def parabola(theta):
    return np.array([theta**2, theta])


def quartic_by_hand(y1, theta):
    """E″ is 4θ² + 1 − 2·(1 + α)·(y₁ − θ²) after expansion."""
    return (4 * theta**2 + 1) / (2 * (y1 - theta**2)) - 1 if y1 > theta**2 else math.inf


@pytest.mark.slow
@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(y1=st.floats(0.6, 100), share=st.floats(-0.99, 0.99))
def test_of_two_quartic_minima_the_one_with_the_larger_constant_is_global(y1, share):
    assume(abs(share) > 1e-3)  # at 0 the two are equally deep
    # E′ = 2θ³ + (1 − 2y₁)·θ − y₂ has three roots while |share| < 1.
    y = np.array([y1, share * 4 * ((2 * y1 - 1) / 6) ** 1.5])
    minima = np.sort(np.roots([2, 0, 1 - 2 * y[0], -y[1]]).real)[[0, 2]]
    constants = [re_constant(y, parabola, theta) for theta in minima]
    errors = [np.sum((y - parabola(theta)) ** 2) for theta in minima]
    assert constants[0] != constants[1]
    assert np.argmax(constants) == np.argmin(errors)
    by_hand = [quartic_by_hand(y1, theta) for theta in minima]
    np.testing.assert_allclose(1 / np.array(constants), 1 / np.array(by_hand), 1e-4, 1e-9)


def test_a_point_inside_a_circle_expands_as_far_as_the_centre():
    # (0.75, 0) is 0.25 from the circle and three times that from its centre.
    def circle(angle):
        return np.array([np.cos(angle), np.sin(angle)])

    assert re_constant([0.75, 0], circle, 0.0) == pytest.approx(3, rel=1e-5)
    assert re_constant([1.25, 0], circle, 0.0) == math.inf
    assert re_constant(0.75 + 0j, lambda a: np.exp(1j * a), 0.0) == pytest.approx(3, rel=1e-5)


T = np.linspace(0, 1, 40)
WAVES = np.sin(9 * T) + 0.7 * np.sin(25 * T)


def wave(theta):
    return theta[0] * np.sin(theta[1] * T)


def wave_jac(theta):
    return np.column_stack([np.sin(theta[1] * T), theta[0] * T * np.cos(theta[1] * T)])


@pytest.fixture(scope="module")
def minimum():
    return optimize.least_squares(lambda x: wave(x) - WAVES, [1, 25], wave_jac, ftol=1e-15).x


@pytest.mark.parametrize("jac", [None, wave_jac, lambda x: sparse.coo_matrix(wave_jac(x))])
def test_the_minimum_survives_just_below_its_constant_and_not_above(minimum, jac):
    constant = re_constant(WAVES, wave, minimum, jac=jac)
    ring = [1e-3 * np.array([np.cos(a), np.sin(a)]) for a in np.linspace(0, 2 * np.pi, 720)]

    def survives(alpha):
        target = WAVES + alpha * (WAVES - wave(minimum))
        here = np.sum((target - wave(minimum)) ** 2)
        return all(np.sum((target - wave(minimum + move)) ** 2) > here for move in ring)

    assert survives(0.98 * constant)
    assert not survives(1.02 * constant)


@pytest.mark.parametrize("units", [(1e-9, 1e-9), (1e6, 1e-6), (1e-6, 1e9)])
@pytest.mark.parametrize("gain", [1e-12, 1, 1e12])
def test_the_constant_does_not_depend_on_units(minimum, units, gain):
    found = re_constant(gain * WAVES, lambda x: gain * wave(x / units), minimum * units)
    assert found == pytest.approx(re_constant(WAVES, wave, minimum), rel=1e-3)


def test_the_constant_does_not_depend_on_origins(minimum):
    expected = pytest.approx(re_constant(WAVES, wave, minimum), rel=1e-2)
    assert re_constant(WAVES, lambda x: wave(x - 1e5), minimum + 1e5) == expected
    assert re_constant(WAVES, lambda x: wave(x + minimum), [1e-17, 0]) == expected
    assert re_constant(WAVES + 1e4, lambda x: wave(x) + 1e4, minimum) == expected
    assert re_constant(0 * WAVES, lambda x: wave(x) - WAVES, minimum) == expected


@pytest.mark.parametrize("seed", range(5))
def test_a_low_rank_fit_lasts_until_the_next_singular_value_catches_up(seed):
    # The factors have flat directions, and the solver leaves them short of exact.
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(n, 4)))[0] for n in (5, 4))
    y = left * [7, 5, 2, 1] @ right.T

    def product(theta):
        return theta[:5] @ theta[5:].T

    fit = least_squares(y, product, rng.normal(size=(9, 2)), steps=0)
    assert re_constant(y, product, fit.parameters) == pytest.approx(5 / 2 - 1, rel=2e-3)


def test_linear_models_and_exact_fits_have_no_limit():
    design = np.vander(T, 6)
    assert re_constant(WAVES, design.dot, np.linalg.lstsq(design, WAVES)[0]) == math.inf
    assert re_constant(wave([2, 9]), wave, [2, 9]) == math.inf
    assert re_constant(wave([2, 9]), wave, [2, 9 + 1e-9]) == math.inf
    assert re_constant([1, 2], lambda _: np.zeros(2), [0.0]) == math.inf
    assert re_constant([0, 0], lambda x: x, [0, 0]) == math.inf


@pytest.mark.parametrize("theta", [0.0, 1e-7])
def test_a_minimum_held_by_curvature_alone_has_no_limit(theta):
    assert re_constant(-1.0, np.square, theta) == math.inf


def test_the_kmeans_counter_example_gives_the_poor_minimum_the_larger_constant():
    rows = np.array([[-3, 1], [3, 1], [-2, -1], [2, -1]])
    poor, best = np.array([[0, 1], [0, -1]]), np.array([[-2.5, 0], [2.5, 0]])
    for centroids, inertia in ((poor, 26), (best, 5)):
        lloyd = KMeans(2, init=centroids, n_init=1).fit(rows)
        np.testing.assert_allclose(lloyd.cluster_centers_, centroids, atol=1e-12)
        assert lloyd.inertia_ == pytest.approx(inertia)
    splits = [np.array(s) for s in itertools.product([True, False], repeat=4) if len(set(s)) == 2]
    lowest = min(sum(len(r) * r.var(axis=0).sum() for r in (rows[s], rows[~s])) for s in splits)
    assert lowest == pytest.approx(5)

    assert re_constant(rows, poor) == math.inf
    # (−2, −1) lies 0.5 right of its centroid, and 2 short of the border.
    assert re_constant(rows, best) == pytest.approx(4)


@pytest.mark.parametrize("offset", [0, 1e8])
def test_the_kmeans_constant_is_where_a_row_first_changes_cluster(offset, monkeypatch):
    monkeypatch.setattr("re_dist.fitting.stability.BLOCK_CELLS", 64)
    rows = np.random.default_rng(0).normal(size=(200, 3)) + offset
    model = KMeans(6, random_state=0, tol=0).fit(rows)
    residuals = rows - model.cluster_centers_[model.labels_]
    constant = re_constant(rows, model)

    def moved(alpha):
        labels = cdist(rows + alpha * residuals, model.cluster_centers_).argmin(axis=1)
        return np.count_nonzero(labels != model.labels_)

    assert (moved(0.999 * constant), moved(1.001 * constant)) == (0, 1)


def test_kmeans_edge_cases():
    rows = np.array([[0], [2], [10]], np.uint8)
    assert re_constant(rows, [[4]]) == math.inf
    assert re_constant(rows, rows) == math.inf
    assert re_constant(rows, [[1], [1], [10], [99]]) == pytest.approx(3.5)
    assert re_constant(rows, [[1], [3]]) == 0  # a row on the border


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([2, 0], parabola, 0.0), "saddle or a maximum"),
        (([2, 0], parabola, 1.0), "still falls"),
        (([2, 0], parabola), "give the minimum"),
        ((1.0, np.sqrt, 0.0), "not finite on every side"),
        ((1.0, np.float32, 1.0), "float64"),
        ((np.ones(301), lambda x: x, np.ones(301)), "at most 2,000 with jac, and 300 without"),
        (([[1, 2]], [[1, 2, 3]]), r"not \(1, 2\) and \(1, 3\)"),
        (([[1, 2], [3, np.nan]], [[1, 2]]), r"rows\[1, 1\] is nan"),
        (([[1e200]], [[1.0]]), "rescale"),
        (([[1, 2]], KMeans()), "fit it first"),
        (([[1, 2]], [[1, 2]], [0]), "with a function f"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        re_constant(*arguments)
