"""Folders that a release wrote, with no manifest: they open, take edits, and double no add."""

import os
import shutil
import time
from pathlib import Path

import pytest

from harness import plain_faiss
from re_dist import open_index, remove_from_index
from re_dist.cli.main import main
from tests.stored import jobs_2
from tests.stored.inputs import NEW, write_inputs
from tests.stored.moving import STORED, STORED_2, copy_jobs_2, report_of
from tests.writes.kit import add

ROOT = STORED.parent
FOLDERS = sorted(
    Path(str(file).partition("/.re-dist/")[0].removesuffix("/report.json")).relative_to(ROOT)
    for file in ROOT.glob("version-*/**/report.json")
)
"""Every result, even one whose report has yet to reach its name."""


@pytest.mark.parametrize("stored", FOLDERS, ids=str)
def test_a_stored_folder_passes_its_check_and_an_index_takes_edits(stored, run):
    shutil.copytree(ROOT / stored, "copy")
    if (ROOT / stored / "report.json").exists():
        for picture in (name for name in report_of("copy")["files"] if name.endswith(".png")):
            Path("copy", picture).touch()  # the repository does not keep them
    run("inspect copy --check")
    if not list(Path("copy").rglob("*.faiss")):
        return
    count, before = len(index := open_index("copy")), index.report
    new = {"row numbers": None, "integers": [5], "strings": ["new"]}[before["ids"]]
    assert add(NEW[:1], "copy", ids=new)["rows"] == count + 1
    shards, _ = plain_faiss.open_version(plain_faiss.on_disk("copy"))
    assert sum(shard.ntotal for shard in shards) == count + 1
    assert remove_from_index("copy", new or [before["rows_seen"]])["rows"] == count
    run("inspect copy --check")
    assert not list(Path("copy").glob(".re-dist/journal.json"))


def dated(name, home, age):
    """A stored add, whose input was written `age` seconds before its folder."""
    write_inputs(home)
    copy_jobs_2(home, folder := f"adds/{name}")
    for file in Path(folder).rglob("*"):
        os.utime(file)
    os.utime("new.npy", (time.time() - age,) * 2)
    return folder, 359 if name == "earlier" else 340


@pytest.mark.parametrize("name", [name for name in jobs_2.ADDS if name != "array"])
def test_an_add_that_is_retried_after_the_upgrade_is_made_once(name, home, run):
    folder, rows = dated(name, home, 60)
    for gone in (0, 1):  # the second retry meets a manifest
        run(f"{jobs_2.ADD.format(folder)} --resume")
        assert len(open_index(folder)) == rows - gone
        remove_from_index(folder, [gone])


@pytest.mark.parametrize("name", ["last", "earlier", "committed"])
def test_nor_is_it_doubled_if_its_file_was_fetched_again(name, home):
    folder, rows = dated(name, home, -60)
    assert main([*jobs_2.ADD.format(folder).split(), "--resume"]) in (0, 2)
    assert len(open_index(folder)) == rows


def test_nor_if_its_rows_came_from_memory():
    shutil.copytree(STORED_2 / "adds/array", "index")
    assert add(NEW, resume=True)["rows"] == 340
    assert add(NEW + 1, resume=True)["rows"] == 380
