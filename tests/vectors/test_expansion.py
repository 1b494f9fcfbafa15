"""The compiled expansion against the one in `core`, through a whole schedule."""

import numpy as np
import pytest

from re_dist.core.expansion import Expansion
from re_dist.core.schedule import algorithm2
from re_dist.native import Matrix, Out, Real, Vector, kernel
from re_dist.vectors.expansion import DEPTH, History, expand_remembered, expand_stored, spread
from re_dist.vectors.simd.lanes import LANES, load, store


@kernel
def stored(
    x: Vector[Real],
    fit: Vector[Real],
    r: Out[Vector[Real]],
    alpha: float,
    p: float,
    out: Out[Vector[Real]],
):
    store(out, 0, expand_stored(load(x, 0), load(fit, 0), r, 0, alpha, p))


@kernel
def remembered(
    x: Vector[Real],
    averages: Matrix[Real],
    past: Vector[np.int64],
    pushes: Vector[Real],
    out: Out[Vector[Real]],
):
    store(out, 0, expand_remembered(load(x, 0), averages, past, 0, spread(pushes)))


@pytest.mark.slow
def test_a_stored_residual_gives_the_same_bits():
    rng = np.random.default_rng(0)
    x, r, plain = rng.random(LANES, np.float32), np.zeros(LANES, np.float32), Expansion()
    for step in algorithm2(12, 0.1):
        fit = rng.random(LANES, np.float32)
        expected = x + plain.push(x - fit, step)
        stored(x, fit, r, step.alpha, step.p, found := np.empty_like(x))
        np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "drift"),
    [([1] * 13, 0.1), ([0, 2, 1, 0, 2], 0.0)],
    ids=["a row that stays while centroids move", "a row that moves while centroids stay"],
)
def test_a_history_rebuilds_the_residual(labels, drift):
    rng = np.random.default_rng(1)
    x, centroids = rng.random(LANES), rng.random((3, LANES))
    known, history, plain = History.first(centroids), [0] * DEPTH, Expansion()
    for label, step in zip(labels, algorithm2(len(labels) - 1, 0.3), strict=True):
        history, centroids = [label, *history[:-1]], centroids + drift * rng.random((3, LANES))
        known = known.after(centroids, step)
        past, found = LANES * np.array(history), np.empty_like(x)
        remembered(x, known.averages, past, step.alpha * known.blend, found)
        np.testing.assert_allclose(found, x + plain.push(x - centroids[label], step), atol=1e-12)
