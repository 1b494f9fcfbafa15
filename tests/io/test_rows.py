import json
import os
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.writers import everything, npy, sample, vecs, write
from re_dist.errors import InputError
from re_dist.io.inputs import open_rows
from re_dist.io.rows import Unreachable
from re_dist.io.subset import without


@pytest.mark.parametrize("dtype", ["uint8", "int8", "float16", "float32", "float64"])
def test_an_array_is_neither_copied_nor_changed(dtype):
    x = sample(dtype=dtype)
    for source in (x, pd.DataFrame(x, copy=False)):
        rows = open_rows(source)
        assert rows.in_memory and np.shares_memory(everything(rows), x) and x.flags.writeable
        assert open_rows(rows) is rows


@pytest.mark.parametrize(
    "source", [[[1, 2], [2**24 + 1, 4]], np.arange(8).reshape(2, 4)[:, ::2], np.eye(2, dtype=bool)]
)
def test_other_arrays_are_converted_exactly(source):
    assert everything(open_rows(source)).tolist() == np.asarray(source).tolist()


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ([[1, 2], [3]], "one length"),
        (scipy.sparse.eye_array(70_000), "TruncatedSVD"),
        ([], "shape"),
    ],
)
def test_what_is_not_a_table_of_rows_is_refused(source, cause):
    with pytest.raises(InputError, match=cause):
        open_rows(source)


def test_a_masked_value_is_invalid():
    assert open_rows(np.ma.masked_equal([[1, 2], [3, 9]], 9)).invalid(0, 2).tolist() == [1]


def test_a_worker_is_sent_only_its_range_of_an_array():
    x, weights = sample(10_000), np.arange(10_000.0)
    frame = pd.DataFrame({"key": [f"k{i}" for i in range(10_000)], "v": list(x)})
    sent = pickle.dumps(open_rows(frame, id_column="key", weights=weights).portable(500, 510))
    rows = pickle.loads(sent)
    assert len(sent) < 2000
    np.testing.assert_array_equal(rows.read(502, 510), x[502:510])
    assert rows.weights(502, 504).tolist() == [502, 503]
    assert rows.ids(509, 510).to_pylist() == ["k509"]
    with pytest.raises(IndexError):
        rows.read(0, 10)


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_non_finite_value_is_named_by_file_and_row(tmp_path, dtype, value):
    x = np.full((3000, 64), np.finfo(dtype).max, dtype)
    npy(tmp_path / "1.npy", x)
    x[2999, 63] = value
    npy(tmp_path / "2.npy", x)
    rows = open_rows(tmp_path)
    assert rows.invalid(10, 6000).tolist() == [5999]
    with pytest.raises(InputError, match=r"2\.npy, row 2999: holds a NaN or inf"):
        everything(rows)


@pytest.mark.parametrize("weights", [[1, 2], [1, -1, 1], [1, np.nan, 1], [0, 0, 0], "abc"])
def test_unusable_weights_are_refused(weights):
    with pytest.raises(InputError, match="weight"):
        open_rows(sample(3), weights=weights)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(st.sets(st.integers(0, 29), max_size=29), st.integers(0, 30), st.integers(0, 30))
def test_leaving_rows_out_keeps_the_others_ids_places_and_weights(gone, a, b):
    x, kept = sample(30), [row for row in range(30) if row not in gone]
    start, stop = sorted((min(a, len(kept)), min(b, len(kept))))
    rows = without(open_rows(x, weights=np.arange(30) + 1), list(gone))
    assert rows.n == rows.describe()["rows"] == len(kept)
    rows, kept = rows.portable(start, stop), kept[start:stop]
    np.testing.assert_array_equal(rows.read(start, stop), x[kept])
    assert rows.ids(start, stop).to_pylist() == kept
    assert rows.weights(start, stop).tolist() == [row + 1 for row in kept]
    assert [rows.locate(i) for i in range(start, stop)] == [f"the array, row {i}" for i in kept]


def test_leaving_every_row_out_is_refused():
    with pytest.raises(InputError, match="every other row"):
        without(open_rows(sample(2)), [0, 1])


def test_folders_and_patterns_come_in_natural_order_and_lists_as_given(tmp_path):
    folder = tmp_path / "run [1]"
    folder.mkdir()
    for number, ending in ((10, "fvecs"), (2, "FVECS"), (1, "fvecs")):
        vecs(folder / f"part-{number}.{ending}", np.full((1, 1), number, np.float32))
    (folder / "_SUCCESS").write_text("{}")
    (folder / "part-1.fvecs.crc").write_text("x")
    for source in (folder, folder / "*.fvecs", folder / "*", folder / "part-*"):
        assert everything(open_rows(source)).ravel().tolist() == [1, 2, 10]
    assert everything(open_rows(sorted(folder.iterdir()))).ravel().tolist() == [1, 10, 2]


def test_names_that_give_no_usable_files_are_explained(tmp_path):
    (tmp_path / "empty").mkdir()
    os.mkfifo(tmp_path / "pipe")
    write(tmp_path, "a.npy"), write(tmp_path, "a.fvecs", d=5)
    for name, cause in [
        ("b.npy", "no such file"),
        ("*.csv", "matches no file"),
        ("empty", "holds no files"),
        ("pipe", "pipe"),
        (".", "several formats"),
        ("a.*", "a.npy: has dimension 6, and .*a.fvecs has 5"),
    ]:
        with pytest.raises(InputError, match=cause):
            open_rows(tmp_path / name)


def test_files_of_different_types_are_joined_exactly(tmp_path):
    paths, arrays = zip(*(write(tmp_path, name) for name in ("a.bvecs", "a.i8bin")), strict=True)
    rows = open_rows(paths, weights=np.arange(100)).portable(40, 60)
    assert rows.read(40, 60).tolist() == arrays[0][40:].tolist() + arrays[1][:10].tolist()
    assert rows.weights(50, 52).tolist() == [50, 51]


def test_the_fingerprint_follows_content_and_order_but_not_dates(tmp_path):
    (a, x), (b, _) = write(tmp_path, "a.npy", n=9000), write(tmp_path, "a.fvecs")
    before = json.loads(json.dumps(open_rows([a, b]).fingerprint()))
    os.utime(a, (1, 1))
    assert open_rows([a, b]).fingerprint() == open_rows([a, b]).shipped().fingerprint() == before
    assert open_rows([b, a]).fingerprint() != before
    assert without(open_rows([a, b]), [1]).fingerprint() != before
    held = open_rows(x).fingerprint()
    x[4321, 2] += 1
    npy(a, x)
    after = open_rows([a, b]).fingerprint()
    assert [key for key in before if before[key] != after[key]] == [str(a)]
    assert open_rows(x).fingerprint() != held


@pytest.mark.parametrize("name", ["a.fvecs", "a.parquet", "a.arrow", "a.hdf5", "a.csv", "a.npz"])
def test_a_worker_that_cannot_see_a_file_says_so_and_can_be_sent_its_rows(tmp_path, name):
    path, x = write(tmp_path, name)
    rows = open_rows(path)
    sent, shipped = pickle.dumps(rows), pickle.dumps(rows.shipped().portable(10, 20))
    del rows
    path.unlink()
    with pytest.raises(Unreachable, match=name):
        pickle.loads(sent).read(0, 5)
    np.testing.assert_array_equal(pickle.loads(shipped).read(10, 20), x[10:20])
    assert name in pickle.loads(shipped).locate(12)


def test_a_file_that_changes_size_under_a_job_is_refused(tmp_path):
    rows = open_rows(write(tmp_path, "a.fvecs")[0])
    write(tmp_path, "a.fvecs", n=60)
    for action in (lambda: rows.read(0, 5), rows.shipped):
        with pytest.raises(InputError, match="has changed"):
            action()
