"""What an estimator makes of masks and of named columns."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from re_dist import OPQ, RQ, InputError, KMeans

X = np.random.default_rng(0).normal(size=(100, 4)).round(3) * [1, 3, 9, 27]
FRAME = pd.DataFrame(X, columns=["age", "visits", "spend", "stay"])
MASKED = np.ma.masked_equal(np.where(np.arange(100)[:, None] == 7, -9999, X), -9999)
QUICK = {"steps": 0, "max_iter": 2, "random_state": 0}


@pytest.mark.parametrize(
    ("model", "methods"),
    [
        (KMeans(3, **QUICK), "fit fit_predict partial_fit predict transform score"),
        (OPQ(2, bits=4, **QUICK), "fit encode score"),
        (RQ(2, bits=4, **QUICK), "fit encode score"),
    ],
)
def test_masked_values_are_refused_as_missing(model, methods):
    model.fit(np.ma.array(X, mask=False))
    for method in methods.split():
        for given in (MASKED, MASKED.astype(np.int16), list(MASKED)):
            with pytest.raises(InputError, match="row 7"):
                getattr(model, method)(given)


def test_masked_weights_and_starts_are_refused():
    with pytest.raises(InputError, match="weight of row 7"):
        KMeans(3, **QUICK).fit(X, sample_weight=np.ma.masked_equal(np.arange(100), 7))
    with pytest.raises(InputError, match="init"):
        KMeans(3, init=MASKED[6:9], **QUICK).fit(X)


@pytest.mark.parametrize("fitted_on", ["a.csv", "positions", "frame", "frame with text", "loaded"])
def test_columns_are_matched_by_name_or_refused(tmp_path, monkeypatch, fitted_on):
    monkeypatch.chdir(tmp_path)
    shuffled = FRAME[["spend", "age", "stay", "visits"]]
    FRAME.to_csv("a.csv", index=False)
    FRAME.to_csv("bare.csv", index=False, header=False)
    shuffled.to_parquet("shuffled.parquet")
    shuffled.add_prefix("new_").to_csv("renamed.csv", index=False)
    np.save("a.npy", X)
    source = {"frame": FRAME, "frame with text": FRAME.assign(name="x")}.get(fitted_on, "a.csv")
    model = KMeans(5, column="1-4" if fitted_on == "positions" else None, **QUICK).fit(source)
    if fitted_on == "loaded":
        model.save("model")
        model = KMeans.load("model")
    labels = np.square(X[:, None] - model.cluster_centers_).sum(axis=2).argmin(axis=1)
    given = ["shuffled.parquet", shuffled.assign(name="x"), FRAME, "bare.csv", "a.npy"]
    if fitted_on == "frame":  # as in scikit-learn
        with pytest.raises(InputError, match="same order"):
            model.predict(shuffled)
    else:
        given += [shuffled, pa.table(shuffled), pd.DataFrame(X), X]
    for rows in given:
        np.testing.assert_array_equal(model.predict(rows), labels)
    with pytest.raises(InputError, match="built on age, visits, spend, stay; give them"):
        model.predict("renamed.csv")
