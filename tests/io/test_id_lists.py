import gzip
import pickle
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather as feather
import pyarrow.parquet as pq
import pytest

from re_dist.errors import InputError
from re_dist.io.ids import read_ids, with_ids
from re_dist.io.inputs import open_rows

WORDS = ["007", "1e5", "NA", "Zoë, Jr.", 'a "b"', "#7"]
LINES = "\n".join(WORDS)
QUOTED = "\r\n".join('"' + word.replace('"', '""') + '"' for word in WORDS)
NUMBERS = [5, -3, 0, 2**62 + 1]


def given(source, count, **options):
    return with_ids(open_rows(np.ones((count, 2))), source, **options).ids(0, count).to_pylist()


def written(folder, name, data):
    (folder / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return folder / name


@pytest.mark.parametrize(
    "name, data",
    [
        ("ids.txt", LINES),
        ("ids", LINES + "\n\n  \n"),
        ("ids.list", LINES.replace("\n", " \r\n").encode("utf-8-sig")),
        ("ids.txt", ("id\r\n" + LINES).encode("utf-16")),
        ("ids.txt", LINES.encode("utf-16-be")),
        ("ids.txt", LINES.replace("\n", "\r").encode()),
        ("ids.txt.gz", gzip.compress(("# product_id\n" + LINES).encode(), mtime=0)),
        ("ids.txt", f"# Exported: May\n# From: shop\n```text\nid\n{LINES}\n```\n"),
        ("ids.csv", QUOTED),
        ("ids.csv", '"SKU"\r\n' + QUOTED + "\r\n"),
        ("ids.csv", pd.Series(WORDS).to_csv()),
        ("ids.csv", "sep=;\n" + pd.DataFrame({"n": 1, "docId": WORDS}).to_csv(sep=";") + ";;\n"),
        ("ids.tsv", pd.DataFrame({"user_id": 1, "id": WORDS}).to_csv(sep="\t", index=False)),
        ("ids.json", pd.Series(WORDS).to_json(orient="values", indent=1)),
    ],
    ids=lambda value: value if isinstance(value, str) and value.startswith("ids") else "",
)
def test_text_as_people_save_it(tmp_path, name, data):
    file = written(tmp_path, name, data)
    assert given(file, len(WORDS)) == WORDS
    # Only the index can tell whether a lone first name is one of its ids.
    assert read_ids(file, text=True).to_pylist() in (WORDS, ["id", *WORDS], ["SKU", *WORDS])


@pytest.mark.parametrize("ids", [WORDS, NUMBERS])
def test_every_container_gives_the_same_ids(tmp_path, ids):
    table, text = pa.table({"key": ids, "price": [1.5] * len(ids)}), ids is WORDS
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=3)
    feather.write_feather(table, tmp_path / "a.arrow")
    pq.write_to_dataset(table, tmp_path / "parts", max_rows_per_file=2, row_group_size=2)
    np.save(tmp_path / "list.npy", ids)
    np.save(tmp_path / "column.npy", np.array(ids, ">U9" if text else ">i8")[:, None])
    np.save(tmp_path / "bytes.npy", np.char.encode(ids) if text else ids)
    held = [tuple(ids), np.array(ids), pd.Series(ids), pl.Series(ids), table["key"]]
    for source in [*tmp_path.iterdir(), *held, pd.Series(ids, dtype="category")]:
        assert given(source, len(ids)) == read_ids(source, text=text).to_pylist() == ids
    assert read_ids(iter(ids), text=True).to_pylist() == list(map(str, ids))


def test_text_becomes_integers_only_where_nothing_is_lost(tmp_path):
    for ids in (["7", "007"], ["7", "1e5"], ["7", "7.0"], ["7", "+7"], ["7", str(2**63)]):
        assert given(written(tmp_path, "ids.txt", "\n".join(ids)), 2) == ids
    assert given(written(tmp_path, "ids.txt", "\n".join(map(str, NUMBERS))), 4) == NUMBERS
    np.savetxt(tmp_path / "ids.txt", [12, 0, 10**15 + 1])
    assert given(tmp_path / "ids.txt", 3) == [12, 0, 10**15 + 1]
    assert given([key := uuid.uuid4()], 1) == [str(key)]


def test_a_list_takes_the_type_of_the_index(tmp_path):
    file = written(tmp_path, "ids.txt", "article\n12\n13.0\n")
    assert read_ids(file, text=False).to_pylist() == [12, 13]
    assert read_ids(file, text=True).to_pylist() == ["article", "12", "13.0"]
    assert read_ids(written(tmp_path, "ids.txt", "0\n1.0"), text=False).to_pylist() == [0, 1]
    assert read_ids(written(tmp_path, "none.txt", ""), text=False).to_pylist() == []
    assert read_ids({"4"}, text=False).to_pylist() == read_ids(4, text=False).to_pylist() == [4]
    for cell in ("007", "1e5", "1.23457e+11", "1.5", "1,2"):
        with pytest.raises(InputError, match=r"line 3: holds .* are integers"):
            read_ids(written(tmp_path, "ids.txt", f"1\n\n{cell}"), text=False)


def test_a_header_of_any_name_is_told_by_the_count(tmp_path):
    file = written(tmp_path, "ids.csv", "Artikel\nA-1\nA-2\n")
    assert given(file, 2) == ["A-1", "A-2"] and given(file, 3) == ["Artikel", "A-1", "A-2"]
    file = written(tmp_path, "ids.csv", "fruit\nfig\npear\n")
    with pytest.raises(InputError, match=r"3 ids, and there are 2 rows.*'fruit' is a header"):
        given(file, 2)
    assert given(file, 2, column="fruit") == ["fig", "pear"]
    assert given(written(tmp_path, "ids.csv", "a,x\nb,y"), 2, column="2") == ["x", "y"]


@pytest.mark.parametrize(
    "source, cause",
    [
        ("id\na\nb", "has 2 ids, and there are 3 rows.*'id' was taken for a header"),
        ("a\n\nb\n", "has 2 ids.*blank lines, 1 here"),
        ('a\n""\nb', "line 2: has no id"),
        ("id,n\na,1\n,2\nc,3", "line 3: has no id"),
        ("a,1\nb,2\nc,3", "which holds the ids is not plain"),
        ([1, 2], "has 2 ids, and there are 3 rows"),
        ({1, 2, 3}, "has no order"),
        ([1, "2", 3], "item 1: is '2', among integers"),
        (["a", None, "c"], "item 1: has no id"),
        (pa.array([1, None, 3]), "item 1: has no id"),
        (pd.Series([1, None, 3]), "item 1: has no id"),
        ([1, 2, 2**63], "item 2: .* not an exact 64-bit"),
        (np.array([1, 2, 2**63], np.uint64), "item 2: .* not an exact 64-bit"),
        (np.array([1, 2, 2**24], np.float32), "item 2: .* not an exact 64-bit"),
        (np.array([True, False, True]), "must be integers or strings"),
        (np.ones((3, 2), int), r"has shape \(3, 2\)"),
    ],
)
def test_what_cannot_be_ids_is_named(tmp_path, source, cause):
    with pytest.raises(InputError, match=cause):
        given(written(tmp_path, "ids.csv", source) if isinstance(source, str) else source, 3)


def test_other_files_are_refused_with_the_remedy(tmp_path):
    np.save(tmp_path / "ids.npy", np.array(WORDS, object))
    with pytest.raises(InputError, match="dtype=str"):
        read_ids(tmp_path / "ids.npy", text=True)
    np.savez(tmp_path / "ids.npz", WORDS)
    with pytest.raises(InputError, match="not read from npz files; save them as text"):
        read_ids(tmp_path / "ids.npz", text=True)


def test_a_worker_is_sent_a_name_or_its_own_range(tmp_path):
    ids = [f"item-{i}" for i in range(20_000)]
    np.save(tmp_path / "rows.npy", np.ones((len(ids), 2)))
    np.save(tmp_path / "ids.npy", ids)
    pq.write_table(pa.table({"id": ids}), tmp_path / "ids.parquet")
    for source in (tmp_path / "ids.npy", tmp_path / "ids.parquet", ids):
        rows = with_ids(open_rows(tmp_path / "rows.npy"), source)
        assert source is ids or len(pickle.dumps(rows)) < 3000
        for sent in (rows, rows.shipped()):
            data = pickle.dumps(sent.portable(15_000, 15_003))
            assert len(data) < 3000
            assert pickle.loads(data).ids(15_001, 15_003).to_pylist() == ids[15_001:15_003]


def test_other_ids_make_another_input(tmp_path):
    rows = open_rows(np.ones((2, 2)))
    marks = [with_ids(rows, ids).fingerprint() for ids in ([1, 2], [2, 1], ["1", "2"], (1, 2))]
    assert marks[0] == marks[3] and marks[1] != marks[0] != marks[2]
