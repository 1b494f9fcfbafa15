import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from re_dist import OPQ, RQ, InputError, KMeans
from re_dist.core.sharded import BLOCK
from re_dist.io.inputs import open_rows

QUICK = {"steps": 2, "max_iter": 1, "random_state": 0, "threads": 1}


def matrix(n, d, density=0.2):
    return sparse.random_array((n, d), density=density, dtype=np.float32, rng=0, format="csr")


@pytest.fixture(autouse=True)
def a_block_at_a_time(monkeypatch):
    monkeypatch.setattr("re_dist.engine.shard.STREAMED_BYTES", 1)
    monkeypatch.setattr("re_dist.engine.shard.STREAMED_PER_RESERVE", 0)


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "lil", "dok", "bsr"])
@pytest.mark.parametrize("dtype", [bool, np.int8, np.int64, np.float32])
def test_every_layout_and_type_gives_its_rows(kind, dtype):
    dense = (100 * matrix(9, 5).toarray()).astype(dtype)
    rows = open_rows(sparse.coo_matrix(dense).asformat(kind), weights=np.arange(9))
    sent = pickle.loads(pickle.dumps(rows.portable(3, 8)))
    assert sent.read(4, 7).tolist() == dense[4:7].tolist()
    assert sent.pick(np.array([3, 7]))[0].tolist() == dense[[3, 7]].tolist()
    assert (sent.weights(4, 6).tolist(), sent.read(4, 7).dtype) == ([4, 5], rows.dtype)


def test_a_bad_row_is_named_and_a_changed_matrix_is_noticed():
    values = sparse.csr_array([[0, 1.0], [np.nan, 0]])
    with pytest.raises(InputError, match="sparse matrix, row 1: holds a NaN"):
        KMeans(1).fit(values)
    assert open_rows(values).fingerprint() != open_rows(values[:, ::-1]).fingerprint()


@pytest.mark.parametrize(
    "model",
    [
        KMeans(5, **QUICK),
        KMeans(5, metric="ip", sample=5000, **QUICK),
        OPQ(2, bits=4, **QUICK),
        RQ(2, bits=4, **QUICK),
    ],
    ids=["kmeans", "sampled", "opq", "rq"],
)
def test_sparse_rows_give_the_bytes_of_dense_ones(model):
    def results(rows):
        model.fit(rows)
        found = model.transform(rows) if isinstance(model, KMeans) else model.encode(rows)
        return found.tobytes(), model.score(rows), model.error_

    rows = matrix(2 * BLOCK + 7, 8)
    assert results(rows) == results(rows.toarray())


def test_a_sparse_frame_keeps_its_column_names():
    frame = pd.DataFrame(np.eye(3), columns=list("abc")).astype(pd.SparseDtype(float, 0))
    model = KMeans(3, **QUICK).fit(frame)
    assert list(model.feature_names_in_) == ["a", "b", "c"]
    assert model.inertia_ == pytest.approx(0)


@pytest.mark.slow
@pytest.mark.parametrize("model", [KMeans(2, **QUICK), OPQ(2, bits=4, sample=BLOCK, **QUICK)])
def test_the_matrix_is_never_dense_as_a_whole(model):
    def use(rows):
        model.fit(rows).score(rows)
        if isinstance(model, KMeans):
            model.transform(rows), model.predict(rows)
        else:
            model.encode(rows)

    rows = matrix(40 * BLOCK, 64, 0.05)
    use(rows[:BLOCK])  # compiles
    tracemalloc.start()
    try:
        use(rows)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * np.prod(rows.shape) / 2
