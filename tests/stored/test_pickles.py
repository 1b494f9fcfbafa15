"""Estimators that release 0.1.0 pickled. A pickle names the module of each class that it holds."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from re_dist import OPQ, InputError, KMeans
from tests.stored import naive
from tests.stored.inputs import FEW, FITTED_FILES, NEW, D
from tests.stored.moving import STORED, moved_pickle

COLUMNS = [f"x{j}" for j in range(D)]
FILES = [f"kmeans-{file.partition('.')[2]}" for file in FITTED_FILES]
KMEANS, OPQS = ["kmeans-array", "kmeans-frame", *FILES], ["opq-array", "opq-frame"]
ALL = [*KMEANS, *OPQS, "kmeans-unfitted", "opq-unfitted"]


def load(name):
    return pickle.loads((STORED / "pickles" / f"{name}.pickle").read_bytes())


def given(name, rows):
    return pd.DataFrame(rows, columns=COLUMNS) if name.endswith("frame") else rows


def assert_labels_its_rows(model):
    labels = naive.labels(FEW, model.cluster_centers_)
    np.testing.assert_array_equal(model.labels_, labels)
    error = naive.error(FEW, model.cluster_centers_[labels])
    assert (model.error_, model.inertia_) == pytest.approx((error, error * len(FEW)), rel=1e-5)


@pytest.mark.parametrize("name", KMEANS)
def test_kmeans_predicts_without_the_files_that_it_was_fitted_on(name):
    model = load(name)
    expected = naive.labels(NEW, model.cluster_centers_)
    np.testing.assert_array_equal(model.predict(given(name, NEW)), expected)
    np.testing.assert_array_equal(model.transform(given(name, NEW)).argmin(axis=1), expected)


@pytest.mark.parametrize("name", KMEANS)
def test_kmeans_labels_the_rows_that_it_was_fitted_on(name, home):
    """After a fit on files, the pickle holds their readers in the place of labels."""
    model = pickle.loads(moved_pickle(name, home))
    assert_labels_its_rows(pickle.loads(pickle.dumps(model)))
    assert_labels_its_rows(model)


@pytest.mark.parametrize("name", OPQS)
def test_opq_encodes_and_decodes(name):
    model = load(name)
    codes = model.encode(given(name, FEW))
    np.testing.assert_array_equal(codes, naive.codes(FEW, model.rotation_, model.codebooks_))
    assert model.error_ == pytest.approx(naive.error(FEW, model.decode(codes)), rel=1e-5)


@pytest.mark.parametrize("name", ["kmeans-frame", "opq-frame"])
def test_the_columns_of_a_frame_are_still_checked(name):
    with pytest.raises(InputError, match="feature names"):
        load(name).score(pd.DataFrame(FEW, columns=COLUMNS[::-1]))


@pytest.mark.parametrize("name", ["kmeans-unfitted", "opq-unfitted"])
def test_an_unfitted_estimator_says_so(name):
    with pytest.raises(NotFittedError):
        load(name).score(FEW)


@pytest.mark.parametrize("name", ALL)
def test_parameters_clone_and_refit_as_a_new_estimators_do(name):
    shared = {"steps": 4, "max_iter": 2, "random_state": 1}
    shared["column"] = "2-9" if name == "kmeans-csv" else None
    new = KMeans(5, **shared) if name.startswith("kmeans") else OPQ(2, bits=4, **shared)
    old = load(name)
    assert type(old) is type(new)
    assert old.get_params() == new.get_params()
    expected = new.fit(NEW).score(FEW)
    assert clone(old).fit(NEW).score(FEW) == expected
    assert old.fit(NEW).score(FEW) == expected


@pytest.mark.parametrize("name", ["kmeans-array", "kmeans-npy", "opq-frame"])
def test_an_unpickled_estimator_saves_and_loads(name, tmp_path):
    model = load(name)
    model.save(tmp_path / "model")
    rows = given(name, NEW)
    assert type(model).load(tmp_path / "model").score(rows) == model.score(rows)
