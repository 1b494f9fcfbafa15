"""k-means minimises the weighted squared error of all its rows, and reports it truly."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans as Theirs

from harness.contest import PRESETS, Contest
from harness.hard_rows import hard_rows
from harness.samples import far_clusters, sorted_groups
from re_dist import OPQ, InputError, KMeans

pytestmark = pytest.mark.filterwarnings("error")


def error(centroids, rows, weights=None):
    return np.average(cdist(rows, centroids, "sqeuclidean").min(axis=1), weights=weights)


@pytest.mark.parametrize("seed", range(12))
def test_generated_rows_end_no_higher_than_under_scikit_learn(seed, recwarn):
    contest = Contest(hard_rows(seed))
    for preset in PRESETS[: 3 if seed < 2 else 2]:
        assert contest.kmeans(preset).losses == []


@pytest.mark.parametrize("seed", [4, 8, 27])
def test_so_do_tables_too_large_for_a_pool_of_rows_to_show_all(seed, recwarn):
    assert Contest(hard_rows(seed, 3_000_000)).kmeans("fast").losses == []


@pytest.mark.parametrize("preset", PRESETS)
def test_small_far_clusters_get_their_centroids(preset):
    rows = far_clusters()[0]
    model = KMeans(13, preset=preset, random_state=0).fit(rows)
    assert error(model.cluster_centers_, rows) == pytest.approx(16, rel=0.02)
    assert sorted(np.bincount(model.labels_)) == [25] * 12 + [19_700]


def test_a_sample_of_sorted_groups_is_as_good_as_a_uniform_one():
    rows = sorted_groups()
    uniform = rows[np.random.default_rng(0).choice(len(rows), 8000, replace=False)]
    ours = KMeans(400, sample=8000, random_state=0).fit(rows)
    plain = KMeans(400, random_state=0).fit(uniform)
    assert ours.inertia_ < 1.02 * -plain.score(rows)


@pytest.mark.parametrize("options", [{"sample": 5000}, {"preset": "fast"}], ids=str)
def test_a_few_heavy_rows_count_in_the_fit_and_in_its_error(options):
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=(300_000, 4)).astype("f"), np.ones(300_000)
    weights[rng.choice(len(rows), 4)] = 1e6
    model = KMeans(5, random_state=0, **options).fit(rows, sample_weight=weights)
    theirs = Theirs(5, random_state=0).fit(rows, sample_weight=weights)
    true = error(model.cluster_centers_, rows, weights)
    assert true < 1.02 * error(theirs.cluster_centers_, rows, weights)
    assert (model.error_, model.inertia_) == pytest.approx((true, true * weights.sum()))


@pytest.mark.parametrize("options", [{"sample": 500}, {"preset": "fast"}], ids=str)
def test_labels_are_those_of_the_fit_whatever_becomes_of_the_array(options):
    rows = np.random.default_rng(0).normal(size=(20_000, 16))
    before, model = rows.copy(), KMeans(40, random_state=0, **options).fit(rows)
    np.random.default_rng(0).shuffle(rows)
    np.testing.assert_array_equal(model.labels_, cdist(before, model.cluster_centers_).argmin(1))


def test_late_labels_of_a_file_that_has_changed_are_refused(tmp_path):
    rows = np.random.default_rng(0).normal(size=(2000, 4))
    np.save(file := tmp_path / "rows.npy", rows)
    model = KMeans(4, sample=500).fit(file)
    np.save(file, rows[::-1])
    with pytest.raises(InputError, match="changed since the fit"):
        np.asarray(model.labels_)


@pytest.mark.parametrize(("d", "more"), [(1, 0), (40, 100)])
def test_centring_in_float32_decides_no_label(d, more):
    centroids = np.zeros((5 + more, d), "f")
    centroids[:, 0] = [0, 2**-10, *range(1000, 1003 + more)]
    model = KMeans(len(centroids), init=centroids, max_iter=1).fit(centroids)
    model.cluster_centers_ = centroids
    rows = np.pad(np.float32([[0.00051], [0.00047]]), ((0, 0), (0, d - 1)))
    assert model.predict(rows).tolist() == [1, 0]
    np.testing.assert_allclose(model.transform(rows)[:, :2], cdist(rows, centroids[:2]), 0.01)


def test_nor_does_it_decide_a_code():
    words = np.float32([0, 2**-10, *range(1000, 1014)])
    model = OPQ(2, bits=4, rotate=False).fit(np.column_stack([words, words]))
    model.codebooks_ = np.stack([words, words])[..., None]
    assert model.encode(np.float32([[0.00051, 0.00047]])).tolist() == [[1, 0]]
