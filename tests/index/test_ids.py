import faiss
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from re_dist import InputError, build_index, open_index, remove_from_index
from re_dist.index.folder import ids
from re_dist.index.write.ids import buckets
from tests.index.kit import (
    QUICK,
    build,
    comparable,
    contents,
    keyed,
    probe_all,
    read,
    report,
    run,
    saved,
    vectors,
)
from tests.stored.inputs import NEW
from tests.stored.moving import STORED

ROWS = vectors(700)
KINDS = ["IVF4,Flat", "PQ8", "PQ16x4fs", "IVF4,PQ16x4fsr", "OPQ8,IVF4,PQ8,RFlat"]


def own_ids(index, rows=ROWS):
    return probe_all(index).search(rows, 1)[1][:, 0]


@pytest.mark.parametrize("factory", KINDS)
def test_integer_ids_survive_shards_of_unequal_size(factory, tmp_path):
    keys = np.random.default_rng(0).integers(-(2**63), 2**63 - 1, 700)
    cuts = {"a": slice(3), "b": slice(3, 600), "c": slice(600, 700)}
    a, b, c = (keyed(tmp_path / f"{n}.parquet", ROWS[s], keys[s]) for n, s in cuts.items())
    out = tmp_path / "out"
    build([a, b], out, factory, id_column="key")
    build_index(c, out, add_to=out, id_column="key")
    assert (own_ids(read(out)) == keys).all()
    assert report(out)["duplicates"]["ids"] == 0


@pytest.mark.parametrize("factory", KINDS)
def test_row_numbers_count_the_rows_left_out(factory, tmp_path):
    rows = ROWS.copy()
    rows[[400, 499, 650]] = [[np.nan], [1e30], [np.inf]]
    build(rows[:300], tmp_path, factory)
    for shard in (rows[300:500], rows[500:]):
        build_index(shard, tmp_path, add_to=tmp_path, skip_invalid=True)
    kept = np.delete(np.arange(700), [400, 499, 650])
    assert (own_ids(read(tmp_path), ROWS[kept]) == kept).all()


def test_string_ids_come_back_unchanged(tmp_path):
    keys = ["007", "7", "", " 1e3 ", "null", "naïve 東京\n", *(f"doc-{i}" for i in range(694))]
    rows, out = ROWS.copy(), tmp_path / "out"
    rows[10] = np.nan
    first = keyed(tmp_path / "a.parquet", rows[:400], keys[:400])
    build(ROWS, tmp_path / "empty", "IVF4,Flat", train_only=True)
    build_index(first, out, add_to=tmp_path / "empty", id_column="key", skip_invalid=True)
    second = keyed(tmp_path / "b.parquet", rows[400:], keys[400:])
    build_index(second, out, add_to=out, id_column="key")
    table = pq.read_table(out / "ids.parquet")
    assert table["faiss_id"].to_pylist() == list(range(699))
    found = own_ids(read(out), np.delete(ROWS, 10, axis=0))
    assert table["id"].take(found).to_pylist() == keys[:10] + keys[11:]


@pytest.mark.parametrize("kind", [int, str])
def test_repeated_ids_are_asked_for_once_and_counted_across_adds(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(buckets, "BUCKET_IDS", 50)
    monkeypatch.setattr(ids, "BATCH", 64)
    keys, out = [*range(398), 5, 5], tmp_path / "out"
    first = keyed(tmp_path / "a.parquet", ROWS[:400], list(map(kind, keys)))
    with pytest.raises(InputError, match=r"1 id would have several rows, .*repeated_ids=True"):
        build(first, out, "IVF4,Flat", id_column="key")
    assert not out.exists()
    build(first, out, "IVF4,Flat", id_column="key", repeated_ids=True)
    second = keyed(tmp_path / "b.parquet", ROWS[400:402], [kind(77), kind(1000)])
    made = build_index(second, out, add_to=out, id_column="key")
    assert made["duplicates"] == {"ids": 2, "extra_rows": 3, "examples": [kind(5), kind(77)]}
    assert read(out).ntotal == 402


@pytest.mark.parametrize("kind", [int, str])
def test_an_add_of_ids_that_the_index_holds_stops(kind, tmp_path):
    def add(keys, **options):
        return build_index(ROWS[-2:], tmp_path, add_to=tmp_path, ids=map(kind, keys), **options)

    build(ROWS[:50], tmp_path, "IVF1,Flat", ids=list(map(kind, range(50))))
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"such as '?7'?; pass replace=True"):
        add([7, 50])
    with pytest.raises(InputError, match="give each new row its own id"):
        add([7, 7], replace=True)
    assert contents(tmp_path) == before and not (tmp_path / ".re-dist").exists()
    assert add([50, 51], repeated_ids=True)["duplicates"]["ids"] == 0
    remove_from_index(tmp_path, [3])
    assert add([7, 7])["rows"] == 53


def test_a_stored_index_with_repeated_ids_has_asked_for_them(tmp_path):
    old = STORED.parent / "version-2/finished/repeated-ids"
    held = report(old)["duplicates"]["examples"][:1]
    assert build_index(NEW[:1], tmp_path, add_to=old, ids=held)["rows"] == 301


@pytest.mark.parametrize("form", ["csv", "parquet", "digits", "npz", "frame", "index", "arrow"])
def test_a_column_of_ids_is_not_passed_over_for_row_numbers(form, tmp_path):
    keys, out = np.arange(1, 101), tmp_path / "out"
    table = pd.DataFrame(ROWS[:100]).add_prefix("x").assign(id=keys)
    table.to_csv(tmp_path / "a.csv", index=False)
    table.to_parquet(tmp_path / "a.parquet")
    table.astype({"id": str}).to_parquet(tmp_path / "digits.parquet")
    np.savez(tmp_path / "a.npz", vectors=ROWS[:100], id=keys)
    data = {
        "digits": tmp_path / "digits.parquet",
        "frame": table,
        "index": table.set_index("id"),
        "arrow": pa.table(table),
    }.get(form, tmp_path / f"a.{form}")
    with pytest.raises(InputError, match="pass id_column='id' to use it, or row_numbers=True"):
        build(data, out, "IVF1,Flat")
    build(data, out, "IVF1,Flat", id_column="id")
    remove_from_index(out, [5])
    assert (open_index(out).search(ROWS[4:6], 1).scores[:, 0] < 1e-3).tolist() == [False, True]
    build(data, out, "IVF1,Flat", row_numbers=True, overwrite=True)
    assert build_index(data, out, add_to=out)["rows"] == 200  # its ids are known by now
    build(data, out, "IVF1,Flat", train_only=True, overwrite=True)
    with pytest.raises(InputError, match="row_numbers=True"):
        build_index(data, out, add_to=out)


def test_encode_asks_too_unless_the_ids_cannot_be_taken_for_row_numbers(tmp_path, capsys):
    numbers = keyed(tmp_path / "a.parquet", ROWS, np.arange(700) + 1)
    names = keyed(tmp_path / "b.parquet", ROWS, [f"k{i}" for i in range(700)])
    model, out = tmp_path / "model", ("-o", tmp_path / "out", "--overwrite")
    assert run("kmeans", numbers, "-k", 2, *QUICK, "-o", model) == 0
    assert run("encode", model, numbers, *out) == 2
    assert "--id-column key to use it, or --row-numbers" in capsys.readouterr().err
    assert run("encode", model, numbers, "--row-numbers", *out) == 0
    assert run("encode", model, names, *out) == 0


@pytest.mark.parametrize("keys", [["17", "-1"], ["007", "8"]])
def test_digits_are_added_as_strings_to_an_index_of_strings(keys, tmp_path):
    out, day = tmp_path / "out", tmp_path / "day.csv"
    build(ROWS[:3], out, "IVF1,Flat", ids=["a", keys[0], "c"])
    pd.DataFrame(ROWS[3:5]).add_prefix("x").assign(sku=keys).to_csv(day, index=False)
    assert build_index(day, out, add_to=out, id_column="sku", replace=True)["replaced"] == 1
    assert open_index(out).search(ROWS[3:5], 1).ids[:, 0].tolist() == keys


@pytest.mark.parametrize(("key", "message"), [(-1, "row 2: has the id -1"), (None, "has no id")])
def test_an_unusable_id_is_refused(key, message, tmp_path):
    file = keyed(tmp_path / "a.parquet", ROWS[:4], [8, 9, key, 3])
    with pytest.raises(InputError, match=message):
        build(file, tmp_path / "out", "IVF1,Flat", id_column="key")
    assert not (tmp_path / "out").exists()


def test_negative_ids_are_refused_where_faiss_would_never_return_them(tmp_path):
    with pytest.raises(InputError, match="row 1: has the id -7, and FAISS finds no row"):
        build(ROWS[:3], tmp_path, "RR,RaBitQfs", ids=[4, -7, 5])


def test_another_kind_of_id_cannot_be_added(tmp_path):
    out = tmp_path / "out"
    build(keyed(tmp_path / "a.parquet", ROWS, np.arange(700)), out, "IVF4,Flat", id_column="key")
    with pytest.raises(InputError, match="ids are integers, and those of the new rows are row"):
        build_index(ROWS, out, add_to=out)


def test_a_data_frame_gives_its_ids(tmp_path):
    keys = [f"k{i}" for i in range(700)]
    frame = pytest.importorskip("pandas").DataFrame({"key": keys, "vector": list(ROWS)})
    found = own_ids(build(frame, tmp_path, "IVF4,Flat", id_column="key"))
    assert pq.read_table(tmp_path / "ids.parquet")["id"].take(found).to_pylist() == keys


def test_training_files_need_no_ids(tmp_path):
    file, out = keyed(tmp_path / "a.parquet", ROWS, np.arange(700) * 3), tmp_path / "out"
    train = saved(tmp_path / "train.npy", vectors(300, seed=1))
    assert (
        own_ids(build(file, out, "IVF4,Flat", id_column="key", column="vector", train=train)) % 3
        == 0
    ).all()


@pytest.mark.parametrize("factory", ["IVF4,Flat", "OPQ8,IVF4,PQ8"])
def test_lists_on_disk_open_after_a_move_and_an_add(factory, tmp_path):
    first, moved = tmp_path / "first", tmp_path / "moved"
    build(ROWS[:523], first, factory, memory="1kB")
    first.rename(moved)
    build_index(ROWS[523:], moved, add_to=moved)
    moved.rename(first)
    assert set(comparable(first)) == {"index.faiss", "index.ivfdata"}
    index = faiss.read_index(str(first / "index.faiss"), faiss.IO_FLAG_ONDISK_SAME_DIR)
    lists = faiss.downcast_InvertedLists(faiss.extract_index_ivf(index).invlists)
    assert isinstance(lists, faiss.OnDiskInvertedLists)
    assert (own_ids(index) == np.arange(700)).all()


def test_an_index_beyond_this_machines_memory_stays_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr("re_dist.index.write.placement.usable_memory", lambda: 10_000)
    build(ROWS, tmp_path, "IVF4,Flat")
    assert (tmp_path / "index.ivfdata").stat().st_size == 700 * (16 * 4 + 8)


def test_an_index_that_can_neither_fit_nor_stay_on_disk_is_refused(tmp_path):
    with pytest.raises(InputError, match="raise `memory`"):
        build(ROWS, tmp_path, "PQ4", memory="1kB")
