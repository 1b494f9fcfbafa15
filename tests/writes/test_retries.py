"""What `resume` may take for done, and what a job that fails or has nothing to do leaves."""

import numpy as np
import pandas as pd
import pytest

from harness.servers import s3_server
from re_dist import open_index, remove_from_index
from tests.index.kit import keyed, saved, vectors
from tests.writes.kit import ROWS, add, build, files, holds, keys

NEW = vectors(20, seed=1)


def wide(count):
    return np.random.default_rng(count).random((count, 2048), "f4")


@pytest.mark.slow
@pytest.mark.parametrize("replace", [True, False])
def test_one_changed_row_of_a_70_mb_array_is_stored(replace):
    rows, ids = wide(8600), np.arange(8600) if replace else None
    build(rows[:100], train_only=True, factory="IVF4,SQfp16")
    add(rows, ids=ids, replace=replace, resume=True)
    rows[4321] = wide(1)
    assert add(rows, ids=ids, replace=replace, resume=True)["rows"] == 8600 * (2 - replace)
    assert holds([4321 + 8600 * (not replace)], wide(1))


@pytest.mark.parametrize("replace", [True, False])
def test_one_changed_row_of_a_10_mb_export_under_one_key_is_stored(replace, home):
    rows, ids = wide(1250), np.arange(1250) if replace else None
    build(rows[:100], train_only=True)
    with s3_server() as server:
        export = f"{server.bucket()}/export.npy"
        for row in (rows[777].copy(), wide(1)):
            rows[777] = row
            server.put(export, saved(home / "export.npy", rows).read_bytes())
            add(export, ids=ids, replace=replace, resume=True)
        assert add(export, ids=ids, replace=replace, resume=True)["rows"] == 1250 * (2 - replace)
    assert holds([777 + 1250 * (not replace)], wide(1))


def test_the_last_adds_vectors_under_new_ids_are_added():
    build(ids=keys(0, 400))
    for start in (400, 420, 420):
        frame = pd.DataFrame({"key": keys(start, start + 20), "vector": list(NEW)})
        add(frame, id_column="key", resume=True)
    assert len(open_index("index")) == 440
    assert remove_from_index("index", keys(400, 420))["removed"] == 20
    assert holds(keys(420, 440), NEW)


def test_an_add_is_skipped_after_any_edits_but_only_under_resume_and_until_the_next_build():
    build()
    add(saved("day.npy", NEW))
    add(ROWS[:5])
    remove_from_index("index", [400])
    assert add("day.npy", resume=True)["rows"] == 424
    assert add("day.npy")["rows"] == 444
    build(overwrite=True)
    assert add("day.npy", resume=True)["rows"] == 420


def test_yesterdays_replacement_and_removal_may_come_back():
    build(ids=keys(0, 400))
    for name, rows in (("monday", NEW), ("tuesday", NEW + 1)):
        keyed(f"{name}.parquet", rows, keys(0, 20))
    for name in ("monday", "tuesday", "monday"):
        remove_from_index("index", ["key-0"], resume=True)
        assert len(open_index("index")) == 399
        add(f"{name}.parquet", id_column="key", replace=True, resume=True)
    assert holds(keys(0, 20), NEW)


def test_a_days_removals_come_first_and_are_skipped_with_its_add(run, home):
    build(ids=keys(0, 400))
    keyed("day.parquet", NEW, keys(390, 410))
    (home / "gone.txt").write_text("\n".join(keys(380, 400)))
    for _ in range(2):
        run("index day.parquet --id-column key --add-to index -o index --remove gone.txt --resume")
        assert len(open_index("index")) == 400 and holds(keys(390, 410), NEW)


@pytest.mark.parametrize(
    "words", ["--overwrite --factory IVF4,PQ2x4fs --steps 0", "--add-to index"]
)
def test_a_recall_that_cannot_be_reached_leaves_the_index_unchanged(words, run):
    build(saved("rows.npy", ROWS), factory="IVF4,PQ2x4fs")
    before = files()
    saved("new.npy", vectors(400, seed=1))
    assert "0.95" in run(f"index new.npy {words} --target-recall 0.95 -o index", 2)
    assert files() == before and len(open_index("index")) == 400
    run(f"index new.npy {words} -o index")


@pytest.mark.parametrize("name", ["empty.npy", "empty.parquet --id-column key"])
def test_an_add_of_no_rows_succeeds_and_changes_nothing(name, run):
    build(ids=keys(0, 400) if "key" in name else None)
    before = files()
    saved("empty.npy", ROWS[:0])
    pd.read_parquet(keyed("full.parquet", NEW, keys(0, 20)))[:0].to_parquet("empty.parquet")
    run(f"index {name} --add-to index -o index")
    assert files() == before
