"""Folders that say which of their files count: datasets, tables and archives."""

import gzip
import json
import pickle
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from harness.writers import everything, json_lines, lists, npy, parquet, sample, text
from re_dist.errors import InputError
from re_dist.io.formats import lance as lance_format
from re_dist.io.inputs import open_rows

pytestmark = pytest.mark.filterwarnings("error")
X = sample(40, 4)
TABLE = pa.table({"id": range(40), "vector": lists(X)})


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_saved_dataset_is_read_without_what_map_and_filter_left_in_it(tmp_path):
    datasets = pytest.importorskip("datasets")
    splits = {"a": datasets.Dataset(TABLE[:30]), "b": datasets.Dataset(TABLE[30:])}
    datasets.DatasetDict(splits).save_to_disk(tmp_path, num_shards={"a": 2, "b": 1})
    saved = datasets.load_from_disk(tmp_path / "a")
    saved.map(lambda row: {"more": 1}), saved.filter(lambda row: row["id"] % 2)
    assert len(list(tmp_path.glob("a/cache-*"))) == 2
    shutil.copytree(tmp_path / "b", tmp_path / "dropped-split")
    np.testing.assert_array_equal(everything(open_rows(tmp_path)), X)
    for source in (tmp_path / "a", tmp_path / "a/*.arrow", sorted(tmp_path.glob("a/*.arrow"))):
        np.testing.assert_array_equal(everything(open_rows(source)), X[:30])
    shutil.copy(tmp_path / "b/data-00000-of-00001.arrow", tmp_path / "a")  # from an earlier save
    assert open_rows(tmp_path / "a").n == 30
    (tmp_path / "a/data-00001-of-00002.arrow").unlink()
    with pytest.raises(InputError, match=r"lists data-00001-of-00002\.arrow, which is not there"):
        open_rows(tmp_path / "a")


def test_parquets_summary_and_sparks_log_decide_which_parts_count(tmp_path):
    for name in ("dask", "spark"):
        (tmp_path / name / "day=1").mkdir(parents=True)
        pq.write_table(
            TABLE, tmp_path / name / "day=1/kept.parquet", metadata_collector=(footers := [])
        )
        pq.write_table(TABLE, tmp_path / name / "day=1/stale.parquet")
    footers[0].set_file_path("day=1/kept.parquet")
    pq.write_metadata(TABLE.schema, tmp_path / "dask/_metadata", footers)
    (tmp_path / "spark/_spark_metadata").mkdir()
    entry = {"path": "s3a://elsewhere/out/day=1/kept.parquet", "action": "add"}
    (tmp_path / "spark/_spark_metadata/0").write_text("v1\n" + json.dumps(entry))
    for name in ("dask", "spark"):
        rows = open_rows(tmp_path / name)
        assert rows.n == 40 and "file stale.parquet" in rows.describe()["left_out"]


@pytest.mark.parametrize("sign", ["_delta_log/0.json", "metadata/v1.metadata.json", ".hoodie/x"])
def test_a_table_whose_deleted_rows_cannot_be_told_is_refused(tmp_path, sign):
    (tmp_path / "t" / sign).parent.mkdir(parents=True)
    (tmp_path / "t" / sign).write_text("{}")
    parquet(tmp_path / "t/a.parquet", X)
    for source in (tmp_path, tmp_path / "t"):
        with pytest.raises(InputError, match="also holds deleted rows"):
            open_rows(source)


def test_what_lies_beside_the_vectors_is_left_out_and_named(tmp_path):
    npy(tmp_path / "a.npy", X)
    (tmp_path / "config.json").write_text('{"size": 4}')
    (tmp_path / "years.json").write_text('[{"year": 1999}, {"year": 2004}]')
    np.testing.assert_array_equal(everything(rows := open_rows(tmp_path)), X)
    assert rows.describe()["left_out"] == ["files config.json, years.json"]
    (tmp_path / "years.json").unlink()
    (tmp_path / "texts.jsonl").write_text('{"year": 1999}')
    with pytest.raises(InputError, match=r"several formats \(a.npy, texts.jsonl\)"):
        open_rows(tmp_path)
    (tmp_path / "a.npy").unlink()
    (tmp_path / "texts.jsonl").write_text(json_lines(X))
    np.testing.assert_array_equal(everything(open_rows(tmp_path)), X)
    (tmp_path / "years.txt").write_text("1999\n2004\n")
    with pytest.raises(InputError, match="several formats"):
        open_rows(tmp_path)


def test_a_packed_copy_beside_its_content_does_not_double_the_rows(tmp_path):
    (tmp_path / "a.csv").write_text(text(X[:30]))
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text(X[:30]).encode()))
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(text(X[30:]).encode()))
    np.testing.assert_array_equal(everything(open_rows(tmp_path)), X)


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Two fragments, of which rows 3 and 25 are deleted, over an earlier version."""
    lance = pytest.importorskip("lance")
    monkeypatch.setattr(lance_format, "_GROUP_ROWS", 8)
    lance.write_dataset(TABLE[:5], tmp_path / "db/t.lance")
    table = lance.write_dataset(
        TABLE, tmp_path / "db/t.lance", mode="overwrite", max_rows_per_file=20
    )
    table.delete("id = 3 or id = 25")
    return table


def test_a_lance_table_is_read_at_the_version_that_was_opened(tmp_path, table):
    kept = np.delete(np.arange(40), [3, 25])
    rows = open_rows(tmp_path / "db/t.lance", id_column="id")
    assert open_rows(tmp_path / "db").n == open_rows(tmp_path / "db/*.lance").n == 38
    table.delete("id < 10")
    for start, stop in [(26, 38), (0, 38), (17, 25)]:
        sent = pickle.loads(pickle.dumps(rows))
        np.testing.assert_array_equal(sent.read(start, stop), X[kept[start:stop]])
        assert sent.ids(start, stop).to_pylist() == kept[start:stop].tolist()
    later = open_rows(tmp_path / "db/t.lance", id_column="id")
    assert later.n == 29 and later.fingerprint()[table.uri] != rows.fingerprint()[table.uri]
    with pytest.raises(InputError, match="name the table's folder"):
        open_rows(tmp_path / "db/t.lance/data/*")


def test_a_lance_table_is_read_from_s3(tmp_path, table, s3):
    bucket = s3.bucket()
    for file in filter(lambda path: path.is_file(), (tmp_path / "db").rglob("*")):
        s3.put(f"{bucket}/{file.relative_to(tmp_path)}", file.read_bytes())
    rows = open_rows(s3.with_login(f"{bucket}/db/t.lance"))
    np.testing.assert_array_equal(everything(rows), np.delete(X, [3, 25], axis=0))
