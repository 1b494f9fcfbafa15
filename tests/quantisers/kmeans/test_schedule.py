"""The default k-means, step by step through a whole schedule, beside the paper's.

Rows lie in overlapping blobs, one to a centroid: many change their label under expansion, and no
move across empty space pays. Each tolerance holds for other seeds too, and so for other rounding.
"""

import numpy as np
import pytest

from re_dist import KMeans
from tests.quantisers import paper

SEED = 0
STEPS, PLAIN = 16, 2
SPACING = 4
FEW, MANY = "all-in-floats", "lists-in-bytes"
SHAPES = {FEW: (12, 4), MANY: (100, 64)}
"""k and d. Candidate lists need k above 32, and the comparison in bytes d of 32 or more."""


def blobs(k, d):
    """Rows around a square grid in a random plane, and a start near the grid's points."""
    rng = np.random.default_rng(SEED)
    grid = SPACING * np.column_stack(np.divmod(np.arange(k), int(np.ceil(k**0.5))))
    plane = np.linalg.qr(rng.normal(size=(d, 2)))[0].T
    rows = (grid[np.arange(6000) % k] + rng.normal(size=(6000, 2))) @ plane
    rows += 0.1 * rng.normal(size=rows.shape)
    return rows.astype(np.float32), (grid + 0.5 * rng.normal(size=grid.shape)) @ plane


def fitted(rows, start, mu0):
    settings = {"steps": STEPS, "mu0": mu0, "max_iter": PLAIN, "tol": 0, "random_state": SEED}
    return KMeans(len(start), init=start, **settings).fit(rows)


def distance(centroids, others):
    return np.linalg.norm(centroids - others, axis=1).mean()


@pytest.mark.parametrize("shape", SHAPES)
def test_a_gentle_schedule_follows_the_paper(shape):
    """Without expansion, errors are off by 6% or more; with α and p swapped, by 15%."""
    rows, start = blobs(*SHAPES[shape])
    model = fitted(rows, start, 0.7)
    expected = paper.kmeans(rows, start, paper.schedule(STEPS, 0.7, PLAIN))
    np.testing.assert_allclose(paper.errors_of(model), expected.errors, rtol=0.035)
    assert distance(model.cluster_centers_, expected.words) < 0.02 * SPACING
    assert model.error_ == pytest.approx(expected.errors[-1], rel=0.005)


@pytest.mark.parametrize(("shape", "rtol"), [(FEW, 0.005), (MANY, 0.02)])
def test_the_usual_schedule_follows_the_paper_with_remembered_labels(shape, rtol):
    """At μ₀ = 0.5 the paper's own r gives errors about 5% away, and no expansion 20%."""
    rows, start = blobs(*SHAPES[shape])
    model = fitted(rows, start, 0.5)
    expected = paper.kmeans(rows, start, paper.schedule(STEPS, 0.5, PLAIN), remembered=True)
    np.testing.assert_allclose(paper.errors_of(model), expected.errors, rtol=rtol)
    assert distance(model.cluster_centers_, expected.words) < 0.02 * SPACING
