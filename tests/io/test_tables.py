import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from harness.writers import everything, lists, parquet, sample
from re_dist import KMeans
from re_dist.errors import InputError
from re_dist.io.formats import batches
from re_dist.io.formats.parquet import ParquetPart
from re_dist.io.inputs import open_rows
from re_dist.io.subset import without

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("flags")]
X = sample(40, 4)


@pytest.fixture
def saved(tmp_path):
    def save(columns, name="a.parquet", **options):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(columns), tmp_path / name, **options)
        return tmp_path / name

    return save


@pytest.mark.parametrize("shape", [pa.list_, pa.large_list, lambda item: pa.list_(item, 4)])
@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "u1", "i1", "i2", "i4", "i8"])
def test_every_kind_of_list_column_is_found_among_other_columns(saved, shape, dtype):
    x = sample(40, 4, dtype)
    vectors = lists(x).cast(shape(pa.from_numpy_dtype(x.dtype)))
    path = saved({"n": range(40), "tags": [["a"]] * 40, "v": vectors}, row_group_size=7)
    np.testing.assert_array_equal(open_rows(path).read(5, 33), x[5:33])


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"text": "a", "v": list(X)}),
        pd.DataFrame(X),
        pd.DataFrame(X, columns=list("abcd")).astype("Float32"),
        pl.DataFrame({"v": X}),
        pl.DataFrame({"v": X.tolist()}),
        pl.DataFrame(X, schema=list("abcd")),
        pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(X)}),
    ],
)
def test_a_frame_and_the_parquet_that_it_writes_give_the_same_rows(tmp_path, frame):
    save = getattr(frame, "to_parquet", None) or getattr(frame, "write_parquet", None)
    save(tmp_path / "a.parquet") if save else pq.write_table(frame, tmp_path / "a.parquet")
    for source in (frame, tmp_path / "a.parquet"):
        np.testing.assert_array_equal(everything(open_rows(source)), X)


def test_sparks_dense_and_sparse_vectors_are_read(saved):
    fields = {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32())}
    udt = pa.struct(fields | {"values": pa.list_(pa.float64())})
    cells = [(1, None, None, [1, 2, 3]), (0, 3, [2], [9]), None, (0, 3, [], [])]
    rows = open_rows(saved({"features": pa.array(cells, udt)}))
    assert rows.invalid(0, 4).tolist() == [2]
    assert everything(without(rows, [2])).tolist() == [[1, 2, 3], [0, 0, 9], [0, 0, 0]]


def test_a_hive_folder_is_read_without_its_markers_and_empty_parts(saved, tmp_path):
    saved({"v": lists(X[25:])}, "day=10/part-0.snappy.parquet")
    saved({"v": lists(X[:0])}, "day=2/part-0.snappy.parquet")
    saved({"v": lists(X[:25])}, "day=2/part-1.snappy.parquet")
    saved({"v": lists(X)}, "_temporary/0/part-1.parquet")
    for name in ("_SUCCESS", "day=2/.part-1.snappy.parquet.crc", "README.txt", "info.json"):
        (tmp_path / name).write_text("x")
    (tmp_path / "day=2/_SUCCESS").touch()
    for source in (tmp_path, tmp_path / "day=*", tmp_path / "**/*.parquet"):
        np.testing.assert_array_equal(everything(open_rows(source)), X)


def test_two_vector_columns_are_listed_and_one_can_be_chosen(saved):
    path = saved({"title": lists(X), "body": lists(-X), "note": ["a"] * 40})
    with pytest.raises(InputError, match=r"\(title, body\).*--column"):
        open_rows(path)
    with pytest.raises(InputError, match=r"no --column nope.*title, body, note"):
        open_rows(path, column="nope")
    with pytest.raises(InputError, match="note holds neither"):
        open_rows(path, column="note")
    np.testing.assert_array_equal(everything(open_rows(path, column="body")), -X)


def test_ids_labels_and_the_pandas_index_are_not_dimensions(tmp_path):
    frame = pd.DataFrame(X, columns=list("abcd")).assign(user_id=7, label=1, name="x")
    frame.set_index(pd.Index(np.arange(40) ** 2, name="when")).to_parquet(tmp_path / "a.parquet")
    np.testing.assert_array_equal(everything(rows := open_rows(tmp_path / "a.parquet")), X)
    assert rows.describe()["left_out"] == ["columns user_id, label, name, when"]
    rows = open_rows(tmp_path / "a.parquet", column="d,1-2", id_column="when")
    np.testing.assert_array_equal(everything(rows), X[:, [3, 0, 1]])
    assert rows.ids(1, 3).to_pylist() == [1, 4]


def test_row_numbers_stop_a_file_and_a_frame(saved):
    columns = {"n": range(40), "a": X[:, 0], "b": X[:, 1]}
    for source in (saved(columns), pd.DataFrame(columns)):
        with pytest.raises(InputError, match=r"column n looks like row numbers.*--column 2-3"):
            open_rows(source)


def test_files_are_joined_by_column_name(saved):
    a, b = X[:, 0], X[:, 1]
    paths = [saved({"a": a, "b": b}, "1.parquet"), saved({"b": b, "a": a}, "2.parquet")]
    np.testing.assert_array_equal(everything(open_rows(paths)), np.tile(X[:, :2], (2, 1)))
    with pytest.raises(InputError, match="has the columns a, c"):
        open_rows([*paths, saved({"a": a, "c": b}, "3.parquet")])


@pytest.mark.parametrize("item", [pa.float32(), pa.uint8()])
def test_null_and_ragged_rows_are_named_or_left_out(saved, item):
    cells = [[1], [1, 2], None, [3, 4], [], [5, None], [6, 7], [1, 2, 3]]
    path = saved({"key": list("abcdefgh"), "v": pa.array(cells, pa.list_(item))}, row_group_size=3)
    rows = open_rows(path, id_column="key")
    for start, cause in [
        (0, "row 0: has 1 values"),
        (1, "row 2: is null"),
        (5, "row 5: holds a n"),
    ]:
        with pytest.raises(InputError, match=f"a.parquet, {cause}"):
            rows.read(start, 8)
    assert rows.invalid(0, 8).tolist() == [0, 2, 4, 5, 7]
    for source in (rows, rows.shipped()):
        rest = without(source, source.invalid(0, 8))
        assert everything(rest).tolist() == [[1, 2], [3, 4], [6, 7]]
        assert rest.ids(0, 3).to_pylist() == ["b", "d", "g"]


def test_a_part_of_nothing_but_nulls_takes_the_others_dimension(saved):
    nulls = saved({"v": pa.array([None, None], pa.list_(pa.float32()))}, "0.parquet")
    rows = open_rows([nulls, saved({"v": lists(X)})])
    assert (rows.d, rows.invalid(0, rows.n).tolist()) == (4, [0, 1])
    with pytest.raises(InputError, match="every vector is null"):
        open_rows(nulls)


@pytest.mark.parametrize(
    ("ids", "kind"),
    [
        (pa.array([2**63 - 1, -5, 2**53 + 1]), pa.int64()),
        (pa.array([1, 2, 3], pa.uint16()), pa.int64()),
        (pa.array(["007", " é☃ ", "NaN"], pa.large_string()), pa.string()),
        (pa.array(["b", "a", "b"]).dictionary_encode(), pa.string()),
    ],
)
def test_ids_come_back_unchanged(saved, ids, kind):
    columns = {"key": ids, "v": lists(X[:3])}
    for source in (saved(columns, row_group_size=2), pa.table(columns), pl.DataFrame(columns)):
        found = open_rows(source, id_column="key").ids(0, 3)
        assert (found.type, found.to_pylist()) == (kind, ids.to_pylist())


@pytest.mark.parametrize(
    ("ids", "cause"),
    [
        (pa.array([1, None, 3]), "row 1: has no id"),
        (pa.array([1, 2, 2**63], pa.uint64()), "row 2: its id does not fit"),
        (pa.array([1.0, 2.0, 3.0]), "integers or strings"),
    ],
)
def test_an_unusable_id_is_refused(saved, ids, cause):
    with pytest.raises(InputError, match=cause):
        open_rows(saved({"key": ids, "v": lists(X[:3])}), id_column="key").ids(0, 3)


def test_uuids_become_their_usual_text(saved):
    ids = pa.array([bytes(range(16))], pa.uuid())
    rows = open_rows(saved({"key": ids, "v": lists(X[:1])}), id_column="key")
    assert rows.ids(0, 1).to_pylist() == ["00010203-0405-0607-0809-0a0b0c0d0e0f"]


def test_the_id_column_may_be_absent_only_where_ids_are_not_needed(saved):
    path = saved({"v": lists(X)})
    with pytest.raises(InputError, match="no --id-column key"):
        open_rows(path, id_column="key")
    assert open_rows(path, id_column="key", need_ids=False).ids(0, 2).to_pylist() == [0, 1]


def test_thousands_of_tiny_row_groups_are_read(tmp_path):
    x = sample(4000, 2)
    parquet(tmp_path / "a.parquet", x, row_group_size=2)
    np.testing.assert_array_equal(open_rows(tmp_path / "a.parquet").read(1, 3999), x[1:3999])


def test_one_huge_row_group_is_decoded_once_though_each_task_has_its_own_copy(
    tmp_path, monkeypatch
):
    x, decoded, decode = sample(5000, 8), [], ParquetPart._batches
    parquet(tmp_path / "a.parquet", x, row_group_size=5000)
    rows = open_rows(tmp_path / "a.parquet")

    def counting(*arguments):
        for batch in decode(*arguments):
            decoded.append(len(batch))
            yield batch

    monkeypatch.setattr(batches, "_BATCH_VALUES", 512)
    monkeypatch.setattr(ParquetPart, "_batches", counting)
    for start in range(0, 5000, 250):
        copy = pickle.loads(pickle.dumps(rows))
        assert not len(copy.invalid(start, start + 250))
        np.testing.assert_array_equal(copy.read(start, start + 250), x[start : start + 250])
    assert sum(decoded) == 5000 and max(decoded) == 64


def test_sequences_of_one_length_are_not_taken_for_base64(tmp_path):
    rng = np.random.default_rng(0)
    x, genes = rng.random((30, 3)), ["".join(rng.choice(list("ACGT"), 200)) for _ in range(30)]
    columns = {"gene": genes, "a": x[:, 0], "b": x[:, 1], "c": x[:, 2]}
    pq.write_table(pa.table(columns), tmp_path / "genes.parquet")
    rows = open_rows(tmp_path / "genes.parquet")
    assert rows.describe()["left_out"] == ["column gene"]
    np.testing.assert_array_equal(rows.read(0, 30), x)


@pytest.mark.parametrize("name", ["id", "species", "grade"])
def test_an_estimator_takes_every_column_of_a_frame_of_numbers(name):
    frame = pd.DataFrame(sample(40, 3), columns=list("abc")).assign(**{name: np.arange(40) % 3})
    for given in (frame, pl.from_pandas(frame), pa.table(frame)):
        centre = KMeans(1, steps=0).fit(given).cluster_centers_[0]
        np.testing.assert_allclose(centre, frame.mean(), atol=1e-6)
