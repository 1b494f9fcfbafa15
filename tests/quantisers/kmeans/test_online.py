import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from re_dist import InputError, KMeans

CENTRES = 50.0 * np.column_stack(np.divmod(np.arange(6), 3))
TRUTH = np.repeat(np.arange(6), 200)
ROWS = CENTRES[TRUTH] + np.random.default_rng(0).normal(size=(1200, 2))
SHUFFLED = np.random.default_rng(1).permutation(1200)


def model(k=6, **settings):
    return KMeans(k, steps=6, random_state=0, **settings)


def in_order(centroids):
    return centroids[cdist(CENTRES, centroids).argmin(axis=1)]


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_each_centroid_ends_as_the_weighted_mean_of_its_clump(order, offset):
    weights, online = np.random.default_rng(2).random(1200), model()
    for batch in np.split(SHUFFLED if order == "shuffled" else np.arange(1200), 8):
        online.partial_fit(ROWS[batch] + offset, sample_weight=weights[batch])
    means = [np.average(ROWS[j == TRUTH], 0, weights[j == TRUTH]) for j in range(6)]
    np.testing.assert_allclose(in_order(online.cluster_centers_ - offset), means, atol=1e-5)


def test_labels_and_inertia_are_the_last_batchs_even_if_its_buffer_is_reused():
    online, buffer = model(sample=50), np.empty((100, 2), np.float32)
    for batch in np.split(SHUFFLED, 12)[:3]:
        buffer[:] = ROWS[batch]
        online.partial_fit(buffer)
        squares = cdist(buffer, online.cluster_centers_, "sqeuclidean")
        buffer[:] = 0
        np.testing.assert_array_equal(online.labels_, squares.argmin(axis=1))
        assert online.inertia_ == pytest.approx(squares.min(axis=1).sum(), rel=1e-5)
    assert online.cluster_centers_.dtype == np.float32


def test_it_goes_on_from_a_fit_a_pickle_or_a_folder_with_any_kind_of_batch(tmp_path):
    first, second, third = np.split(ROWS[SHUFFLED], [300, 301])
    online = model().fit(first)
    before = online.predict(ROWS)
    online.partial_fit(sparse.csr_array(second)).save(tmp_path / "model")
    np.save(tmp_path / "third.npy", third)
    for again in (pickle.loads(pickle.dumps(online)), KMeans.load(tmp_path / "model")):
        again.partial_fit(tmp_path / "third.npy")
        means = ROWS.reshape(6, 200, 2).mean(axis=1)
        np.testing.assert_allclose(in_order(again.cluster_centers_), means, atol=1e-9)
        np.testing.assert_array_equal(again.predict(ROWS), before)
    assert online.fit(first).report_["rows_used"] == 300


def test_a_model_without_weights_counts_its_clusters_alike(tmp_path):
    model(2).fit([[0.0], [0], [0], [100]]).save(tmp_path)
    centroids = KMeans.load(tmp_path).partial_fit([[3.0]]).cluster_centers_
    assert sorted(centroids[:, 0]) == pytest.approx([1, 100])


@pytest.mark.parametrize("metric", ["cosine", "ip"])
def test_a_spherical_centroid_follows_the_sum_of_its_rows(metric):
    rows, online = ROWS[SHUFFLED] + 1, model(1, metric=metric)
    online.partial_fit(rows[:1])
    for batch in np.array_split(rows[1:], 5):
        online.partial_fit(batch)
    total = (rows if metric == "ip" else rows / np.linalg.norm(rows, axis=1)[:, None]).sum(axis=0)
    np.testing.assert_allclose(online.cluster_centers_[0], total / np.linalg.norm(total))


def test_a_bad_batch_changes_nothing():
    online = model().partial_fit(ROWS[SHUFFLED])
    before = online.cluster_centers_.copy()
    for batch, cause in (([[1, 2], [np.nan, 0]], "row 1"), (np.ones((3, 3)), "3 features")):
        with pytest.raises(InputError, match=cause):
            online.partial_fit(batch)
    np.testing.assert_array_equal(online.cluster_centers_, before)
    with pytest.raises(InputError, match="balance needs all the rows"):
        model(balance=True).partial_fit(ROWS)
