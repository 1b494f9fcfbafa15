import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from re_dist import OPQ, InputError, KMeans
from tests.index.kit import unsealed

ROWS = np.random.default_rng(0).random((1500, 4))


@pytest.mark.filterwarnings("ignore:only .* centroids differ")
@parametrize_with_checks([KMeans(steps=20)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_pipeline_and_grid_search():
    pipeline = make_pipeline(StandardScaler(), KMeans(steps=5, random_state=0))
    search = GridSearchCV(pipeline, {"kmeans__n_clusters": [2, 6]}, cv=2).fit(ROWS)
    assert search.best_params_ == {"kmeans__n_clusters": 6}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_transform_score_and_types(dtype):
    rows = (ROWS + 1000).astype(dtype)
    model = KMeans(5, steps=5).fit(rows)
    distances = cdist(rows, model.cluster_centers_)
    assert model.cluster_centers_.dtype == model.transform(rows).dtype == dtype
    np.testing.assert_allclose(model.transform(rows), distances, atol=1e-5)
    assert model.score(rows) == pytest.approx(-(distances.min(axis=1) ** 2).sum())


def test_more_starts_keep_the_best():
    runs = [KMeans(30, init="random", steps=0, n_init=n, random_state=0).fit(ROWS) for n in (1, 8)]
    assert runs[1].inertia_ < runs[0].inertia_


@pytest.mark.parametrize("settings", [{"preset": "fast"}, {"sample": 500}])
def test_labels_cover_every_row_and_so_does_the_error(settings):
    rows = np.random.default_rng(1).random((9000, 16))
    model = KMeans(5, steps=3, **settings).fit(rows)
    assert model.report_["error_rows"] == len(rows)
    stored = pickle.dumps(model)
    assert len(stored) < rows.nbytes / 10
    squares = cdist(rows, model.cluster_centers_, "sqeuclidean")
    np.testing.assert_array_equal(pickle.loads(stored).labels_, squares.argmin(axis=1))
    assert model.inertia_ == pytest.approx(squares.min(axis=1).sum())
    assert model.error_ == pytest.approx(squares.min(axis=1).mean())


def test_frames_of_columns_and_of_vectors():
    expected = KMeans(3, steps=4, random_state=0).fit(ROWS).cluster_centers_
    wide = pd.DataFrame(ROWS, columns=list("abcd"))
    listed = pd.DataFrame({"name": "row", "vector": list(ROWS)})
    for frame in (listed, wide):
        model = KMeans(3, steps=4, random_state=0).fit(frame)
        np.testing.assert_array_equal(model.cluster_centers_, expected)
    with pytest.raises(InputError, match="feature names"):
        model.predict(wide[list("dcba")])


@pytest.mark.parametrize("model", [KMeans(3, steps=4, metric="cosine"), OPQ(2, bits=4, steps=2)])
def test_a_saved_model_loads_whole(model, tmp_path):
    model.set_params(random_state=3).fit(ROWS).save(tmp_path / "model")
    loaded = type(model).load(tmp_path / "model")
    assert loaded.score(ROWS) == model.score(ROWS)
    assert loaded.report_["settings"] == model.report_["settings"]
    assert loaded.fit(ROWS).error_ == model.error_
    with pytest.raises(InputError, match="overwrite"):
        model.save(tmp_path / "model")


def test_a_wrong_damaged_or_later_model_is_refused(tmp_path):
    KMeans(3, steps=1).fit(ROWS).save(tmp_path)
    with pytest.raises(InputError, match="kmeans"):
        OPQ.load(tmp_path)
    np.save(tmp_path / "centroids.npy", np.array([[{}]]))
    with pytest.raises(InputError, match="damaged"):
        KMeans.load(tmp_path)
    report = json.loads((tmp_path / "report.json").read_text())
    (unsealed(tmp_path) / "report.json").write_text(json.dumps(report | {"format_version": 99}))
    with pytest.raises(InputError, match="upgrade"):
        KMeans.load(tmp_path)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (KMeans(0), "^n_clusters must be a whole number"),
        (KMeans(1501), "more than the rows"),
        (KMeans(2, init=ROWS[:3]), "shape"),
        (KMeans(2, init="best"), "init must be"),
        (KMeans(2, mu0=0), "mu0"),
        (KMeans(2, steps=-1), "steps"),
        (KMeans(2, preset="quick"), "preset"),
        (OPQ(5), "more than the 4 dimensions"),
        (OPQ(2, bits=9), "bits"),
        (OPQ(2, init=np.ones((4, 4))), "not a rotation"),
        (OPQ(2, sample=100), "256 codewords"),
    ],
)
def test_bad_settings_are_named(model, cause):
    with pytest.raises(InputError, match=cause):
        model.fit(ROWS)
