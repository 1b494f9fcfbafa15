import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans as Lloyd

from re_dist import KMeans


def objective(rows, centroids):
    return cdist(rows, centroids, "sqeuclidean").min(axis=1).sum()


def clumps(count, n, d, seed=0):
    rng = np.random.default_rng(seed)
    centres = 30 * rng.standard_normal((count, d))
    return centres[np.arange(n) % count] + rng.standard_normal((n, d)), centres


def paper_kmeans(y, centroids, steps, mu0):
    """Algorithm 2 as printed, and the fit to its last ŷ."""
    expanded, r, mu = y, np.zeros_like(y), mu0
    for _ in range(steps + 1):
        labels = cdist(expanded, centroids).argmin(axis=1)
        centroids = np.array([expanded[labels == j].mean(axis=0) for j in range(len(centroids))])
        p, alpha = mu / (1 + mu), (1 - mu) / mu
        r = p * (y - centroids[labels]) + (1 - p) * r
        expanded = y + alpha * r
        mu *= mu0 ** (-1 / steps)
    return centroids


@pytest.mark.parametrize(("k", "search"), [(7, "auto"), (7, "exact"), (40, "auto")])
@pytest.mark.parametrize("mu0", [0.5, 0.1])
def test_pure_steps_are_the_papers(k, search, mu0):
    rows = np.random.default_rng(1).random((5000, 5))
    model = KMeans(k, init=rows[:k], pure=True, steps=6, mu0=mu0, max_iter=0, search=search)
    expected = paper_kmeans(rows, rows[:k], 6, mu0)
    np.testing.assert_allclose(model.fit(rows).cluster_centers_, expected, atol=1e-9)


def test_remembered_labels_give_the_stored_residual_at_the_first_push():
    rows = np.random.default_rng(1).random((5000, 5))
    model = KMeans(7, init=rows[:7], steps=1, mu0=0.4, max_iter=0).fit(rows)
    expected = paper_kmeans(rows, rows[:7], 1, 0.4)
    np.testing.assert_allclose(model.cluster_centers_, expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("k", [5, 50])
def test_no_steps_is_scikit_learns_lloyd(k):
    rng = np.random.default_rng(2)
    rows, weights = rng.random((3000, 6)), rng.random(3000)
    theirs = Lloyd(k, init=rows[:k], n_init=1, tol=0).fit(rows, sample_weight=weights)
    ours = KMeans(k, init=rows[:k], steps=0).fit(rows, sample_weight=weights)
    np.testing.assert_allclose(ours.cluster_centers_, theirs.cluster_centers_, atol=1e-9)
    np.testing.assert_array_equal(ours.labels_, theirs.labels_)
    assert ours.inertia_ == pytest.approx(theirs.inertia_)
    assert ours.report_["stop"] == "converged"


def test_expansion_ends_below_lloyd_from_the_same_start():
    rows = np.random.default_rng(3).standard_normal((3000, 20))
    lloyd = Lloyd(30, init=rows[:30], n_init=1, tol=0).fit(rows)
    assert KMeans(30, init=rows[:30], pure=True, steps=60).fit(rows).inertia_ < lloyd.inertia_


def test_moves_cross_empty_space_and_expansion_alone_does_not():
    rows = np.concatenate([np.linspace(at - 1, at + 1, 400) for at in (0, 1000, 1050)])[:, None]
    start, best = np.array([[-0.5], [0.5], [1025.0]]), objective(rows, [[0], [1000], [1050]])
    assert KMeans(3, init=start, pure=True).fit(rows).inertia_ > 100 * best
    assert KMeans(3, init=start, steps=240).fit(rows).inertia_ == pytest.approx(best)


@pytest.mark.parametrize("init", ["auto", "random", "k-means++"])
def test_every_clump_gets_a_centroid(init):
    rows, centres = clumps(120, 12_000, 12)
    model = KMeans(120, init=init, steps=24, random_state=0).fit(rows)
    assert model.inertia_ <= objective(rows, centres)


def test_sharded_plus_plus_finds_a_rare_far_clump():
    rows = np.random.default_rng(4).standard_normal((40_000, 3))
    rows[31_234] = 1e4
    model = KMeans(4, init="k-means++", steps=0, max_iter=0, random_state=0).fit(rows)
    assert np.isclose(model.cluster_centers_, 1e4).all(axis=1).sum() == 1


@pytest.mark.parametrize("steps", [0, 12])
def test_empty_clusters_are_refilled(steps):
    rows = np.random.default_rng(5).random((2000, 3))
    start = np.vstack([rows[:2], 50 + rows[2:10]])
    assert len(set(KMeans(10, init=start, steps=steps).fit(rows).labels_)) == 10


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["clumps", "plane", "tails", "sorted"])
def test_candidate_lists_end_close_to_exact_search(shape):
    rng = np.random.default_rng(6)
    rows = {
        "clumps": clumps(60, 12_000, 24)[0],
        "plane": rng.random((12_000, 2)),
        "tails": rng.standard_t(5, (12_000, 4)),
        "sorted": np.sort(rng.standard_normal((12_000, 40)), axis=0) + rng.random((12_000, 40)),
    }[shape]
    quick, exact = (
        KMeans(200, search=search, steps=30, random_state=0).fit(rows).inertia_
        for search in ("auto", "exact")
    )
    assert quick < 1.01 * exact  # seeds alone differ by a few tenths of a percent at this size


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: (rows + 1e4).astype(np.float32),
        lambda rows: (rows * 1e-25).astype(np.float32),
        lambda rows: (rows * 1e25).astype(np.float32),
        lambda rows: rows + 1e11,
        lambda rows: rows.astype(np.float16),
        lambda rows: rows.astype(np.int8),
        lambda rows: (rows + 128).astype(np.uint8),
    ],
)
def test_offsets_scales_and_stored_types_give_exact_labels_and_errors(change):
    rows, centres = map(change, clumps(40, 5000, 10))
    model = KMeans(40, steps=24, random_state=0).fit(rows)
    squares = cdist(rows, model.cluster_centers_, "sqeuclidean")
    np.testing.assert_array_equal(model.labels_, squares.argmin(axis=1))
    assert model.inertia_ == pytest.approx(squares.min(axis=1).sum(), rel=1e-5, abs=0)
    assert model.inertia_ <= objective(rows, centres)


def test_mostly_duplicate_rows_leave_no_centroid_idle():
    rows = np.random.default_rng(7).random((10_000, 8), np.float32)
    rows[1000:] = rows[0]
    for init in ("auto", "random"):
        assert len(set(KMeans(64, init=init, steps=20, random_state=0).fit(rows).labels_)) == 64


@pytest.mark.parametrize("init", ["auto", "random", "k-means++"])
def test_fewer_distinct_rows_than_clusters_fit_exactly_with_a_warning(init):
    rows = np.tile(np.random.default_rng(8).random((5, 3), np.float32), (2000, 1))
    with pytest.warns(UserWarning, match="only 5 of the 40"):
        model = KMeans(40, init=init, steps=10, random_state=0).fit(rows)
    assert model.inertia_ == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("metric", ["cosine", "ip"])
def test_spherical_centroids_are_the_unit_sums_of_their_rows(metric):
    rng = np.random.default_rng(9)
    rows = clumps(6, 3000, 5)[0] * rng.uniform(0.1, 10, (3000, 1))
    model = KMeans(6, metric=metric, steps=20, random_state=0).fit(rows)
    np.testing.assert_array_equal(model.labels_, (rows @ model.cluster_centers_.T).argmax(axis=1))
    terms = rows if metric == "ip" else rows / np.linalg.norm(rows, axis=1, keepdims=True)
    sums = np.array([terms[model.labels_ == j].sum(axis=0) for j in range(6)])
    expected = sums / np.linalg.norm(sums, axis=1, keepdims=True)
    np.testing.assert_allclose(model.cluster_centers_, expected, atol=1e-8)
