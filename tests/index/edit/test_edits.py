"""Removing and replacing rows: what users see, and that each edit is all or nothing."""

import os
import shutil

import faiss
import numpy as np
import pyarrow.parquet as pq
import pytest

from harness.servers import s3_server
from re_dist import InputError, JobError, build_index, open_index, remove_from_index
from re_dist.index.build import pipeline
from re_dist.index.edit import old
from re_dist.index.evaluate import measure as evaluation
from re_dist.index.folder.stored import Mapper
from re_dist.index.write.ids import buckets
from re_dist.io.published import read_manifest
from re_dist.io.storage import Location
from tests.index.kit import (
    build,
    comparable,
    contents,
    keyed,
    nearest,
    read,
    report,
    run,
    saved,
    unsealed,
    vectors,
)

ROWS, QUERIES = vectors(400), vectors(10, seed=1)
NAMES = [f"k{i}" for i in range(400)]
QUICK = {"preset": "fast", "steps": 2}


def ids_in(folder):
    index = open_index(folder)
    return sorted(index.search(ROWS[:1], len(index), nprobe=99)[1][0].tolist())


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    build_index(ROWS, folder, factory="IVF4,Flat", ids=NAMES, shards=3, memory="1kB", **QUICK)
    return folder


@pytest.fixture
def shop(original, tmp_path):
    """String ids, and three shards with their lists on disk."""
    return shutil.copytree(original, tmp_path / "shop")


def test_the_command_counts_and_names_the_ids_that_are_not_there(shop, tmp_path, capsys):
    (tmp_path / "gone.txt").write_text("k7\nnone\nk399\nk7\nk400\n")
    assert run("remove", shop, "--ids", tmp_path / "gone.txt", "-o", tmp_path / "less") == 0
    printed = capsys.readouterr()
    assert "removed 2 rows, and 398 are left" in printed.out
    assert "not in the index: 2 of 4: 'none', 'k400'" in printed.err
    assert ids_in(tmp_path / "less") == sorted(set(NAMES) - {"k7", "k399"})
    assert ids_in(shop) == sorted(NAMES)
    strings = pq.read_table(tmp_path / "less/ids.parquet")["id"].to_pylist()
    assert strings == [*NAMES[:7], None, *NAMES[8:399], None]


@pytest.mark.filterwarnings("error")
def test_a_header_is_no_missing_id(shop, tmp_path):
    (tmp_path / "gone.csv").write_text("sku\nk7\n")
    assert remove_from_index(shop, tmp_path / "gone.csv")["missing"]["ids"] == 0


def test_only_the_shard_that_has_a_row_is_rewritten(shop):
    def rewritten(edit):
        before = {file: file.stat().st_ino for file in shop.glob("shard-*")}
        edit()
        return {file.stem for file, node in before.items() if file.stat().st_ino != node}

    assert rewritten(lambda: remove_from_index(shop, ["k399"])) == {"shard-00002"}
    change = {"add_to": shop, "ids": ["k0"], "replace": True}
    assert rewritten(lambda: build_index(QUERIES[:1], shop, **change)) == {"shard-00000"}
    assert open_index(shop).search(QUERIES[:1], 1)[1].tolist() == [["k0"]]


@pytest.mark.parametrize("factory", ["IVF4,SQ8", "SQ8", "IVF4,PQ4x4fs,RFlat"])
def test_an_index_may_lose_every_row_and_gain_others(factory, tmp_path):
    build(ROWS, tmp_path, factory, memory="1kB" if factory == "IVF4,SQ8" else None)
    assert remove_from_index(tmp_path, range(400))["rows"] == read(tmp_path).ntotal == 0
    build_index(ROWS[:3], tmp_path, add_to=tmp_path)
    assert ids_in(tmp_path) == [400, 401, 402]


def test_an_id_that_is_removed_twice_is_named_and_not_stored(shop):
    remove_from_index(shop, ["k123"])
    with pytest.warns(UserWarning, match="1 of 1: 'k123'"):
        assert remove_from_index(shop, ["k123"])["missing"] == {"ids": 1, "examples": ["k123"]}
    assert b"k123" not in contents(shop)["report.json"]


@pytest.mark.parametrize("edit", ["build", "add", "remove"])
def test_the_old_evaluation_goes_with_the_old_index(edit, tmp_path, monkeypatch):
    monkeypatch.setattr(evaluation, "plot_recall", lambda path, *more: path.write_bytes(b"plot"))
    rows, index = saved(tmp_path / "rows.npy", ROWS), tmp_path / "index"
    edits = {
        "build": lambda: build(QUERIES, index, "IVF1,Flat", overwrite=True),
        "add": lambda: build_index(QUERIES, index, add_to=index),
        "remove": lambda: remove_from_index(index, [0]),
    }
    build(rows, index, "IVF4,Flat", target_recall=0.5)
    (index / "evaluation/notes.txt").write_text("mine")
    with pytest.raises(InputError):
        build_index(QUERIES * np.nan, index, add_to=index)
    assert len(contents(index / "evaluation")) == 5
    edits[edit]()
    assert contents(index / "evaluation") == {"notes.txt": b"mine"}


def test_a_repeated_removal_rewrites_no_shard(shop):
    remove_from_index(shop, ["k1"])
    with pytest.warns(UserWarning, match="1 of 1: 'k1'"):
        again = remove_from_index(shop, ["k1"], resume=True)
    assert (again["rows"], again["removed"], again["rewritten"]) == (399, 0, [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ids": [1, 400]}, "row 1: has the id 400, and the index's ids are the row numbers 0 to"),
        ({"ids": ["a", "b"]}, "ids are row numbers, and those of the new rows are strings"),
        ({}, "replace=True needs the new rows' ids"),
        ({"ids": [1, 2], "add_to": None, "overwrite": True}, "it needs `add_to`"),
    ],
)
def test_a_replacement_that_could_mix_up_ids_is_refused(options, message, tmp_path):
    build(ROWS, tmp_path, "IVF1,Flat")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        build_index(ROWS[:2], tmp_path, **{"add_to": tmp_path, "replace": True} | options)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_kill_at_any_moment_leaves_the_old_index_or_the_new(shop, tmp_path, monkeypatch):
    """A copy taken before each change of a name on the disk is what a kill then would leave."""
    moments = []

    def watched(change):
        def first_copied(*given, **more):
            moments.append(shutil.copytree(shop, tmp_path / str(len(moments))))
            return change(*given, **more)

        return first_copied

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        build_index(QUERIES[:3], shop, add_to=shop, ids=["k0", "k399", "new"], replace=True)

    def state(folder):
        scores, ids = open_index(folder).search(QUERIES[:3], 401, nprobe=4)
        return scores.tolist(), ids.tolist()

    old, new = state(moments[0]), state(shop)
    is_new = [[old, new].index(state(folder)) for folder in moments]
    assert old != new and is_new == sorted(is_new) and 0 < sum(is_new) < len(moments)
    halfway = [
        at for at, folder in enumerate(moments) if read_manifest(Location.parse(folder)).moves
    ]
    assert len(halfway) > 4
    for at in (halfway[0] - 3, *halfway[::3]):  # the next edit goes on from what a reader saw
        expected = ids_in(moments[at])
        expected.remove("k5")
        remove_from_index(moments[at], ["k5"])
        assert ids_in(moments[at]) == expected and not (moments[at] / ".re-dist").exists()


def test_a_reader_that_an_edit_overtakes_starts_again(shop, monkeypatch):
    shard = Mapper.shard

    def overtaken(mapper, stored, **options):
        if stored.file.name == "shard-00001.faiss":
            monkeypatch.undo()
            build_index(QUERIES[:2], shop, add_to=shop, ids=["k0", "k399"], replace=True)
        return shard(mapper, stored, **options)

    monkeypatch.setattr(Mapper, "shard", overtaken)
    assert open_index(shop).search(QUERIES[:2], 1)[1].tolist() == [["k0"], ["k399"]]


def test_a_second_editor_is_refused(shop, monkeypatch):
    read_contents = old.read_contents

    def interrupted(*given, **more):
        with pytest.raises(InputError, match="another job is writing here"):
            build_index(ROWS[:1], shop, add_to=shop, ids=["other"])
        with pytest.raises(InputError, match="another job is writing here"):
            remove_from_index(shop, ["k2"])
        return read_contents(*given, **more)

    monkeypatch.setattr(old, "read_contents", interrupted)
    remove_from_index(shop, ["k1"])
    assert ids_in(shop) == sorted(set(NAMES) - {"k1"})


def test_a_copy_is_not_made_of_an_index_that_changes_meanwhile(shop, tmp_path, monkeypatch):
    write = pipeline.write_draft

    def overtaken(*given):
        monkeypatch.undo()
        remove_from_index(shop, ["k2"])
        return write(*given)

    monkeypatch.setattr(pipeline, "write_draft", overtaken)
    with pytest.raises(JobError, match="another job has just changed it"):
        remove_from_index(shop, ["k1"], tmp_path / "copy")


def test_a_bucket_of_the_same_name_in_another_store_is_another_place():
    index = Location.parse("s3://shop/index")
    assert index.is_same(Location.parse("s3a://shop/index/"))
    assert not index.is_same(Location.parse("gs://shop/index"))
    assert not index.is_same(Location.parse("s3://shop/index?endpoint_override=127.0.0.1:9000"))


def removed_by_faiss(folder, numbers):
    index = read(folder)
    index.remove_ids(np.array(numbers))  # FAISS 1.11 returns 0 for fast scan, whatever it removes
    faiss.write_index(index, str(unsealed(folder) / "index.faiss"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("factory", "ids", "memory"),
    [
        ("OPQ4,IVF4,PQ4x4fs", None, None),
        ("IVF4,Flat", NAMES, None),
        ("IVF4,SQ8", NAMES, "1kB"),
        ("SQ8", list(range(400)), None),
    ],
)
def test_an_index_from_which_faiss_removed_rows_takes_more(factory, ids, memory, tmp_path):
    build(ROWS, tmp_path, factory, ids=ids, memory=memory)
    removed_by_faiss(tmp_path, [3, 200])
    left = [key for at, key in enumerate(ids or range(400)) if at not in (3, 200)]
    assert ids_in(tmp_path) == sorted(left) and len(open_index(tmp_path)) == 398
    again = ids and ids[3:4]  # which is no duplicate now
    assert build_index(QUERIES[:1], tmp_path, add_to=tmp_path, ids=again)["rows"] == 399
    assert ids_in(tmp_path) == sorted(left + (again or [400]))


def test_rows_that_faiss_renumbered_keep_the_numbers_that_it_gave(tmp_path, capsys):
    build(saved(tmp_path / "rows.npy", ROWS), tmp_path / "numbers", "SQ8")
    removed_by_faiss(tmp_path / "numbers", [3])
    build_index(QUERIES[:1], tmp_path / "more", add_to=tmp_path / "numbers")
    assert ids_in(tmp_path / "more") == [*range(399), 400]
    assert run("evaluate", tmp_path / "numbers") == 2 and "renumbered" in capsys.readouterr().err
    build(ROWS, tmp_path / "strings", "SQ8", ids=NAMES)
    removed_by_faiss(tmp_path / "strings", [3])
    with pytest.raises(InputError, match=r"no longer match ids\.parquet"):
        open_index(tmp_path / "strings")


@pytest.mark.parametrize("keys", [None, [i * 3 for i in range(400)], NAMES])
def test_evaluation_after_edits_is_against_the_rows_that_are_left(keys, tmp_path, monkeypatch):
    monkeypatch.setattr(evaluation, "plot_recall", lambda *arguments: None)
    monkeypatch.setattr(buckets, "BUCKET_IDS", 300)
    index, column, keys = tmp_path / "index", keys and "key", keys or list(range(400))
    build(
        keyed(tmp_path / "a.parquet", ROWS, keys),
        index,
        "IVF4,Flat",
        id_column=column,
        row_numbers=not column,
    )
    gone = np.unique(nearest(QUERIES, ROWS, k=3)).tolist()
    moved, left = gone[::2], np.delete(np.arange(400), gone[1::2])
    rows = ROWS.copy()
    rows[moved] = vectors(len(moved), seed=2)
    remove_from_index(index, [keys[at] for at in gone[1:]])
    update = keyed(tmp_path / "b.parquet", rows[moved], [keys[at] for at in moved])
    build_index(update, index, add_to=index, id_column="key", replace=True)
    now = keyed(tmp_path / "now.parquet", rows[left[::-1]], [keys[at] for at in left[::-1]])
    queries = ["--queries", saved(tmp_path / "queries.npy", QUERIES)]
    for words in ([], queries, *([["--base", now], ["--base", now, *queries]] if column else [])):
        assert run("evaluate", index, "--nprobe", 4, *words) == 0
        assert report(index / "evaluation")["results"][0]["recall"]["10@10"] == 1
    truth = np.load(index / "evaluation/truth.npy")
    if keys is NAMES:
        truth = np.array(pq.read_table(index / "ids.parquet")["id"].to_pylist())[truth]
    assert (truth == np.array(keys)[left][nearest(QUERIES, rows[left])]).all()


def test_shards_in_a_store_are_edited_as_on_a_disk(shop, tmp_path):
    with s3_server() as server:
        there = server.with_login(f"{server.bucket()}/shop")
        for folder in (there, tmp_path / "here"):
            remove_from_index(shop, ["k1"], folder)
            reader = open_index(folder)
            build_index(QUERIES[:1], folder, add_to=folder, ids=["k0"], replace=True)
            assert reader.search(ROWS[:1], 1)[1] == open_index(folder).search(QUERIES[:1], 1)[1]
        for file in Location.parse(there).list():
            file.copy_to(Location.parse(tmp_path / "there" / file.name))
    assert comparable(tmp_path / "there") == comparable(tmp_path / "here")
