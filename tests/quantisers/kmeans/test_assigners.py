"""The sweep under each assigner, against NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from re_dist.core.schedule import PLAIN, Step
from re_dist.core.sharded import Chunk
from re_dist.quantisers.kmeans import assigners
from re_dist.quantisers.kmeans.candidates import closest
from re_dist.quantisers.kmeans.parameters import Balance, Candidates, Cuts, Parameters
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from re_dist.quantisers.kmeans.statistics import measured
from re_dist.quantisers.kmeans.step import KMeansProblem
from re_dist.vectors.expansion import History
from re_dist.vectors.statistics import data_statistics

K, N = 40, 9000
BLEND = np.array([0.3, 0.2, 0.15, 0.1])


class ByScipy(assigners.FullSearch):
    """Another way to assign rows."""

    def nearest(self, expanded):
        squares = cdist(expanded, self.now.centroids, "sqeuclidean")
        return squares.argmin(axis=1), np.diff(np.sort(squares)[:, :2])[:, 0]


ASSIGNERS = [
    assigners.FullSearch,
    assigners.ShortlistSearch,
    assigners.CandidateSearch,
    assigners.Int8CandidateSearch,
    ByScipy,
]


def swept(assigner, rows, step, weights=None, robust_scale=0.0):
    """The normalised rows, the parameters, the labels before and after, and the statistics."""
    rng, d = np.random.default_rng(1), rows.shape[1]
    stats = data_statistics(Chunk(0, rows, weights), 0)
    points = stats.normalisation.apply(rows).astype("d")
    centroids = points[:K].astype(stats.normalisation.dtype)
    averages = (centroids + 0.1 * (points[K : 2 * K] - centroids)).astype(centroids.dtype)
    directions = rng.normal(size=(K, d)).astype(centroids.dtype)
    now = Parameters(
        0,
        centroids,
        History(averages, BLEND),
        Candidates(closest(centroids, K)),
        1.0,
        Cuts(np.arange(K), directions, np.zeros(K)),
        Balance(None, robust_scale),
    )
    nearest = cdist(points, centroids).argmin(axis=1)[:, None]
    before = np.where(rng.random((N, 4)) < 0.7, nearest, rng.integers(K, size=(N, 4))).astype("i")
    chunk = Chunk(0, rows, weights, {"labels": before.copy()})
    sweep = KMeansProblem(KMeansQuantiser(k=K).plan(N, d), stats, N, 0).sweep(now, step)
    assert type(sweep.assigner) is assigners.Int8CandidateSearch
    sweep = replace(sweep, assigner=assigner(sweep.now))
    return points, now, before, chunk.kept["labels"], measured(sweep(chunk), now)


def table(d, dtype):
    rng = np.random.default_rng(d)
    rows = 128 + 15 * (rng.normal(size=(K, d))[np.arange(N) % K] / 3 + rng.normal(size=(N, d)))
    return rows.astype(dtype)


def with_far_rows(rows):
    rows[100::50] *= 1000  # too far for the 32-bit sums
    return rows


@pytest.mark.parametrize(
    "rows",
    [
        table(64, "f4"),
        table(33, "f8"),
        table(200, "f2"),
        table(64, "u1"),
        with_far_rows(table(48, "f")),
    ],
)
@pytest.mark.parametrize("weighed", [False, True])
@pytest.mark.parametrize("assigner", ASSIGNERS)
def test_the_sums_are_those_of_the_labels_and_the_labels_nearly_the_nearest(
    assigner, rows, weighed
):
    weights = np.random.default_rng(2).lognormal(0, 2, N) if weighed else np.ones(N)
    weights /= weights.max()
    scale = 0.5 * weighed
    x, now, before, after, seen = swept(
        assigner, rows, Step(0.8, 0.3), weights if weighed else None, scale
    )
    expanded = x + 0.8 * np.einsum("j,ijd->id", BLEND, x[:, None] - now.history.averages[before])
    squares, labels = cdist(expanded, now.centroids, "sqeuclidean"), after[:, 0]
    excess = squares[np.arange(N), labels] / squares.min(axis=1) - 1
    assert excess.max() < 0.03
    assert (excess == 0).mean() > 0.9
    np.testing.assert_array_equal(after[:, 1:], before[:, :-1])
    assert seen.changed == np.count_nonzero(labels != before[:, 0])

    gaps, member = x - now.centroids[labels], np.eye(K)[labels].T
    errors = np.square(gaps).sum(axis=1)
    mass = weights * scale / (scale + errors) if scale else weights
    beyond = mass * (np.einsum("ij,ij->i", gaps, now.cuts.directions[labels]) > 0)
    spread = np.median(np.abs(gaps))
    means = member * mass @ expanded / (member @ mass)[:, None]
    np.testing.assert_allclose(seen.means, means, rtol=1e-5, atol=1e-4 * spread)
    np.testing.assert_allclose(seen.errors, member @ (weights * errors), rtol=1e-4)
    np.testing.assert_allclose(seen.half_mass, member @ beyond, rtol=1e-4)
    np.testing.assert_allclose(
        seen.half_sums, member * beyond @ gaps, rtol=1e-4, atol=1e-2 * spread
    )
    np.testing.assert_array_equal(seen.sizes, member.sum(axis=1))


@pytest.mark.parametrize("assigner", ASSIGNERS)
def test_without_expansion_no_row_moves_to_a_farther_centroid(assigner):
    x, now, before, after, _ = swept(assigner, table(40, "f4"), PLAIN)
    old, new = (np.square(x - now.centroids[them[:, 0]]).sum(axis=1) for them in (before, after))
    assert (new <= old * (1 + 1e-6)).all()
    assert (new < old).mean() > 0.2
