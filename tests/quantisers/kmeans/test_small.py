"""Few clusters in a small table."""

import numpy as np
import pytest
from sklearn import cluster, datasets

from re_dist import KMeans
from re_dist.quantisers.kmeans.hartigan import partition_for, settle
from re_dist.quantisers.kmeans.plan import SMALL


def error_of(rows, weights, labels):
    means = [
        np.average(rows[labels == j], 0, weights[labels == j]) for j in range(labels.max() + 1)
    ]
    return weights @ np.square(rows - np.array(means)[labels]).sum(axis=1)


@pytest.mark.parametrize(("k", "d", "dtype"), [(1, 2, "f4"), (5, 3, "f4"), (16, 8, "f8")])
def test_no_single_row_can_better_a_settled_partition(k, d, dtype):
    rng = np.random.default_rng(k)
    rows, weights = rng.normal(size=(60, d)).astype(dtype), rng.uniform(0.1, 1, 60)
    partition = partition_for(rows[:k], 60)
    error, labels = settle(rows, weights, partition), partition.labels
    assert error == pytest.approx(error_of(rows, weights, labels), rel=1e-5)
    for i in np.flatnonzero(np.bincount(labels)[labels] > 1):
        for j in range(k):
            assert error_of(rows, weights, np.where(np.arange(60) == i, j, labels)) > 0.9999 * error


@pytest.mark.parametrize(("name", "k"), [("iris", 3), ("wine", 3), ("digits", 10)])
def test_the_default_is_as_low_as_ten_starts_of_scikit_learn(name, k):
    rows = getattr(datasets, f"load_{name}")().data
    ours = [KMeans(k, random_state=seed).fit(rows) for seed in range(3)]
    theirs = [cluster.KMeans(k, n_init=10, random_state=seed).fit(rows) for seed in range(3)]
    assert ours[0].report_["plan"]["init"] == SMALL
    assert sum(m.inertia_ for m in ours) <= sum(m.inertia_ for m in theirs) * (1 + 1e-5)


def test_clusters_that_float32_cannot_tell_apart_are_found_in_float64_rows():
    centres = np.array([far + near for far in (-1e9, 0, 1e9) for near in (0, 10, 20, 30)])
    rows = (np.repeat(centres, 30) + np.random.default_rng(0).normal(size=360))[:, None]
    found = KMeans(12, random_state=0).fit(rows).cluster_centers_
    np.testing.assert_allclose(np.sort(found[:, 0]), centres, atol=1)


@pytest.mark.parametrize(
    "asked", [{"steps": 5}, {"mu0": 0.4}, {"search": "exact"}, {"init": "random"}]
)
def test_a_setting_of_the_method_keeps_the_schedule(asked):
    assert KMeans(3, **asked).fit(datasets.load_iris().data).report_["plan"]["steps"] > 0
