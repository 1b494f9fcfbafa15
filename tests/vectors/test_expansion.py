"""The compiled expansion against the one in `core`, through a whole schedule."""

import numba
import numpy as np
import pytest

from re_dist.core.expansion import Expansion
from re_dist.core.schedule import algorithm2
from re_dist.vectors import expansion
from re_dist.vectors.expansion import DEPTH, expand_remembered, expand_stored, spread
from re_dist.vectors.simd.lanes import LANES, load, store


@numba.njit
def stored(x, fit, r, alpha, p):
    out = np.empty_like(x)
    store(out, 0, expand_stored(load(x, 0), load(fit, 0), r, 0, alpha, p))
    return out


@numba.njit
def remembered(x, averages, past, pushes, in_pairs):
    out = np.empty_like(x)
    store(out, 0, expand_remembered(load(x, 0), averages, past, 0, spread(pushes), in_pairs))
    return out


def test_a_stored_residual_gives_the_same_bits():
    rng = np.random.default_rng(0)
    x, r, plain = rng.random(LANES, np.float32), np.zeros(LANES, np.float32), Expansion()
    for step in algorithm2(12, 0.1):
        fit = rng.random(LANES, np.float32)
        expected = x + plain.push(x - fit, step)
        np.testing.assert_array_equal(stored(x, fit, r, step.alpha, step.p), expected)


@pytest.mark.parametrize("in_pairs", [False, True])
@pytest.mark.parametrize(
    ("labels", "drift"),
    [([1] * 13, 0.1), ([0, 2, 1, 0, 2], 0.0)],
    ids=["a row that stays while centroids move", "a row that moves while centroids stay"],
)
def test_a_history_rebuilds_the_residual(labels, drift, in_pairs):
    rng = np.random.default_rng(1)
    x, centroids = rng.random(LANES), rng.random((3, LANES))
    averages, blend, history, plain = centroids, np.zeros(DEPTH), [0] * DEPTH, Expansion()
    for label, step in zip(labels, algorithm2(len(labels) - 1, 0.3), strict=True):
        history, centroids = [label, *history[:-1]], centroids + drift * rng.random((3, LANES))
        blend = expansion.next_blend(blend, step)
        averages = expansion.next_average(averages, centroids, blend, step)
        past = tuple(LANES * label for label in history)
        found = remembered(x, averages, past, step.alpha * blend, in_pairs)
        np.testing.assert_allclose(found, x + plain.push(x - centroids[label], step), atol=1e-12)
