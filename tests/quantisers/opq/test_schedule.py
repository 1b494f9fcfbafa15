"""The default OPQ, step by step through a whole schedule, beside the paper's.

Rows fill a turned cube, so there is one rotation to find, and finding it takes many steps.
Each tolerance holds for other seeds too, and so for other rounding.
"""

import numpy as np
import pytest
from scipy.linalg import expm

from re_dist import OPQ
from tests.quantisers import paper

SEED = 0
STEPS, PLAIN = 16, 2
D, M = 8, 2


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(SEED)
    turn = rng.normal(size=(D, D)) / 8
    return (rng.uniform(-1, 1, (8000, D)) @ expm(turn - turn.T)).astype(np.float32)


def both(rows, mu0, *, steps=STEPS, plain=PLAIN, remembered=False, rotate=True):
    """The fitted estimator, and the paper's run from the same start."""
    shared = {"bits": 4, "init": np.eye(D), "rotate": rotate, "random_state": SEED}
    start = OPQ(M, steps=0, max_iter=0, **shared).fit(rows)
    model = OPQ(M, steps=steps, mu0=mu0, max_iter=plain, tol=0, **shared).fit(rows)
    schedule = paper.schedule(steps, mu0, plain)
    options = {"remembered": remembered, "rotate": rotate}
    return model, paper.opq(rows, start.rotation_, start.codebooks_, schedule, **options)


def distance(rotation, other):
    return np.linalg.norm(rotation - other, axis=0).mean()


def test_a_gentle_schedule_follows_the_paper(rows):
    """Without expansion, errors are off by 5%; with α and p swapped, by 12%."""
    model, expected = both(rows, 0.7)
    np.testing.assert_allclose(paper.errors_of(model), expected.errors, rtol=0.025)
    assert distance(model.rotation_, expected.rotation) < 0.05
    assert distance(np.eye(D), expected.rotation) > 0.15


@pytest.mark.parametrize(("steps", "plain"), [(1, 0), (0, 6)])
def test_one_push_and_plain_steps_are_the_papers(rows, steps, plain):
    """Here r is hardly approximated, so a rotation that is only one step late shows."""
    model, expected = both(rows, 0.5, steps=steps, plain=plain)
    np.testing.assert_allclose(paper.errors_of(model), expected.errors, rtol=0.002)
    assert distance(model.rotation_, expected.rotation) < 0.008
    np.testing.assert_allclose(model.codebooks_, expected.words, atol=0.05)


@pytest.mark.parametrize(("rotate", "rtol"), [(True, 0.03), (False, 0.005)])
def test_the_usual_schedule_follows_the_paper_with_remembered_codes(rows, rotate, rtol):
    """At μ₀ = 0.5, no expansion gives errors 18% away, and α and p swapped 13%."""
    model, expected = both(rows, 0.5, remembered=True, rotate=rotate)
    np.testing.assert_allclose(paper.errors_of(model), expected.errors, rtol=rtol)
    assert distance(model.rotation_, expected.rotation) < 0.05
