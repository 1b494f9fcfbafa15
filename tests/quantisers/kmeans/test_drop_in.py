"""What users of scikit-learn rely on. benchmarks/drop_in.py runs that library's own tests."""

import json
import pickle
from unittest import mock

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans as Lloyd
from sklearn.exceptions import ConvergenceWarning

from re_dist import InputError, KMeans
from re_dist.cli.main import main
from re_dist.io import files
from re_dist.io.files import FileRows
from re_dist.io.inputs import open_rows
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser

ROWS = np.random.default_rng(0).random((2100, 6))


def nearest(rows, centroids):
    return cdist(rows, centroids).argmin(axis=1)


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    return str(tmp_path / "rows.npy")


@pytest.fixture
def start(tmp_path):
    """Centroids that were trained before the last rows came."""
    centroids = Lloyd(20, random_state=0, tol=0).fit(ROWS[:2000]).cluster_centers_
    np.save(tmp_path / "start.npy", centroids)
    return centroids


@pytest.mark.slow
def test_given_centroids_are_refined_as_scikit_learn_does_it(start, file, tmp_path):
    expected = Lloyd(20, init=start, tol=0).fit(ROWS).cluster_centers_
    assert np.abs(expected - start).max() > 0.01
    for init in (start, sparse.csr_array(start), lambda X, k, random_state: start):
        found = KMeans(20, init=init, n_init=1).fit(ROWS).cluster_centers_
        np.testing.assert_allclose(found, expected, atol=1e-9)
    flags = ["-k", "20", "--init", f"{tmp_path}/start.npy", "-o", f"{tmp_path}/out", "-q"]
    assert main(["kmeans", file, *flags]) == 0
    np.testing.assert_allclose(np.load(tmp_path / "out/centroids.npy"), expected, atol=1e-9)


@pytest.mark.parametrize("asked", [{"steps": 5}, {"mu0": 0.4}, {"pure": True}, {"balance": True}])
def test_a_setting_of_the_expansion_brings_it_back(asked, start):
    assert KMeansQuantiser(k=20, init=start).plan(2100, 6).steps == 0
    assert KMeansQuantiser(k=20, init=start, **asked).plan(2100, 6).steps > 0


@pytest.mark.slow
def test_a_job_from_given_centroids_resumes_as_it_began(start, file, tmp_path, monkeypatch):
    def run(name, *more):
        flags = ["--init", f"{tmp_path}/start.npy", "--preset", "fast", "-o", f"{tmp_path}/{name}"]
        return main(["kmeans", file, "-k", "20", "-q", *flags, *more])

    def stop(self, record, total):
        if record.step == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr("re_dist.engine.job.LEAST_SECONDS", 0)
    monkeypatch.setattr("re_dist.engine.job.WORK_PER_CHECKPOINT", 0)
    assert run("whole") == 0
    with mock.patch("re_dist.cli.progress.Progress.__call__", stop):
        assert run("cut") == 130
    assert run("cut", "--resume") == 0
    whole, cut = (tmp_path / name for name in ("whole", "cut"))
    assert (cut / "centroids.npy").read_bytes() == (whole / "centroids.npy").read_bytes()
    assert json.loads((cut / "report.json").read_text())["plan"]["steps"] == 0


@pytest.mark.parametrize("kind", ["array", "sparse", "file"])
def test_a_callable_start_is_called_for_each_run_and_the_best_is_kept(kind, file):
    starts = []

    def init(X, n_clusters, random_state):
        assert (X.shape, sparse.issparse(X)) == (ROWS.shape, kind == "sparse")
        picks = random_state.choice(X.shape[0], n_clusters, replace=False)
        starts.append(ROWS[picks])
        return X[picks]

    X = {"array": ROWS, "sparse": sparse.csr_array(ROWS), "file": file}[kind]
    model = KMeans(9, init=init, n_init=4, max_iter=0, random_state=1).fit(X)
    errors = [cdist(ROWS, start, "sqeuclidean").min(axis=1).sum() for start in starts]
    assert len(set(errors)) == 4
    assert model.inertia_ == pytest.approx(min(errors))


def test_scikit_learns_own_settings_are_checked_and_change_nothing():
    plain = KMeans(3, steps=2, random_state=0).fit(ROWS)
    model = KMeans(3, steps=2, random_state=0, algorithm="elkan", copy_x=False).fit(ROWS)
    np.testing.assert_array_equal(model.cluster_centers_, plain.cluster_centers_)
    with pytest.raises(InputError, match="algorithm"):
        KMeans(algorithm="full").fit(ROWS)


def test_warnings_are_of_the_classes_that_users_filter():
    with pytest.warns(RuntimeWarning, match="n_init=5 has no effect"):
        KMeans(2, init=ROWS[:2], n_init=5, max_iter=1).fit(ROWS)
    with pytest.warns(ConvergenceWarning, match="only 1 of the 2"):
        KMeans(2, steps=1).fit(np.ones((4, 2)))
    with pytest.warns(ConvergenceWarning, match="1 of the 2 clusters ended with no rows"):
        KMeans(2, init=[[0], [9]]).fit(np.ones((4, 1)))


@pytest.mark.parametrize("seed", range(6))
def test_a_centroid_keeps_its_rows_when_an_idle_one_joins_it(seed):
    model = KMeans(2, init=[[0], [99]], random_state=seed).fit([[0], [0], [3]])
    assert model.labels_.tolist() == [0, 0, 1]


@pytest.mark.parametrize("sample", [None, 500])
def test_assigned_results_stay_until_the_next_fit(sample):
    model = KMeans(3, steps=2, sample=sample).fit(ROWS)
    model.labels_ = mine = np.zeros(len(ROWS), int)
    assert model.inertia_ == pytest.approx(-model.score(ROWS))
    assert model.labels_ is mine
    model.inertia_ = 7
    again = pickle.loads(pickle.dumps(model))
    assert (again.labels_.any(), again.inertia_) == (False, 7)
    model.fit(ROWS[:600])
    np.testing.assert_array_equal(model.labels_, nearest(ROWS[:600], model.cluster_centers_))
    assert model.inertia_ == pytest.approx(-model.score(ROWS[:600]))


@pytest.mark.parametrize(("sample", "kept"), [(None, 10**6), (None, 100), (500, 10**6)])
def test_looking_at_an_estimator_reads_no_file(sample, kept, file, monkeypatch):
    monkeypatch.setattr("re_dist.quantisers.kmeans.estimator.KEPT_LABELS", kept)
    model = KMeans(3, steps=2, sample=sample).fit(file)
    with mock.patch.object(FileRows, "scan", side_effect=AssertionError) as scan:
        assert hasattr(model, "labels_") and len(model.labels_) == len(ROWS)
        repr(model), model._repr_mimebundle_(), repr(model.labels_), pickle.dumps(model)
        for name in dir(model):
            getattr(model, name, None)
    assert not scan.called
    assert isinstance(model.labels_, np.ndarray) == (not sample and kept > len(ROWS))
    np.testing.assert_array_equal(model.labels_, nearest(ROWS, model.cluster_centers_))
    assert isinstance(model.labels_, np.ndarray)


def test_late_labels_refuse_a_large_file_that_changed_where_no_sample_looks(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_HASHED_BYTES", 0)
    monkeypatch.setattr(files, "_SAMPLE_BYTES", 1)
    np.save(file := tmp_path / "rows.npy", ROWS)
    model, before = KMeans(3, steps=2, sample=500).fit(file), open_rows(file).fingerprint()
    np.save(file, np.concatenate([ROWS[1::-1], ROWS[2:]]))
    assert open_rows(file).fingerprint() == before
    with pytest.raises(InputError, match="have changed"):
        np.asarray(model.labels_)


def test_a_pickle_keeps_no_reader_and_refuses_files_that_changed(tmp_path):
    np.save(file := tmp_path / "rows.npy", ROWS)
    weights = np.arange(len(ROWS)) % 3
    model = KMeans(3, steps=2, sample=500).fit(file, sample_weight=weights)
    stored = pickle.dumps(model)
    assert b"re_dist.io.formats" not in stored
    assert pickle.loads(stored).inertia_ == pytest.approx(-model.score(ROWS, sample_weight=weights))
    np.save(file, ROWS[::-1])
    with pytest.raises(InputError, match="have changed"):
        np.asarray(pickle.loads(stored).labels_)


def test_pending_labels_act_as_the_array_of_their_own_fit(file):
    model = KMeans(3, steps=2, sample=500).fit(file)
    labels, expected = model.labels_, nearest(ROWS, model.cluster_centers_)
    model.fit(ROWS[:50])
    assert labels.tolist() == list(labels) == pickle.loads(pickle.dumps(labels)).tolist()
    assert (labels[5], labels.max(), 2 in labels) == (expected[5], 2, True)
    np.testing.assert_array_equal(ROWS[labels == 1], ROWS[expected == 1])
    np.testing.assert_array_equal(ROWS[labels], ROWS[expected])
    np.testing.assert_array_equal(np.bincount(labels), np.bincount(expected))
    labels += 1
    np.testing.assert_array_equal(labels, expected + 1)
    assert type(model.fit_predict(file)) is np.ndarray
