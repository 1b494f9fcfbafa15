"""A job touches nothing that is not its own, and does no more work than its change calls for."""

import json
import os
import re
import stat
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from harness.servers import s3_server
from re_dist import InputError, open_index, remove_from_index
from tests.index.kit import saved
from tests.writes.kit import ROWS, add, build, files, keys

EDITS = {
    "remove": lambda folder: remove_from_index(folder, ["key-0"]),
    "replace": lambda folder: add(ROWS[:1] + 1, folder, ids=["key-0"], replace=True),
    "add": lambda folder: add(ROWS[:1] + 1, folder, ids=["new"]),
}


@pytest.mark.parametrize(("index", "output"), [("current", "v1"), ("v1", "current")])
def test_a_search_does_not_overwrite_its_index_through_a_link(index, output, run):
    build(folder="v1")
    os.symlink("v1", "current")
    before = files("v1")
    saved("queries.npy", ROWS[:3])
    said = run(f"search {index} --queries queries.npy -o {output} --overwrite", 2)
    assert files("v1") == before
    unlinked = run("search v1 --queries queries.npy -o v1 --overwrite", 2)
    assert said.replace("current", "v1") == unlinked


@pytest.mark.parametrize("listed_in", ["report.json", "_manifest.json"])
@pytest.mark.parametrize("job", [EDITS["remove"], lambda at: build(folder=at, overwrite=True)])
def test_a_listed_file_behind_a_link_is_left_alone(job, listed_in, home):
    build(ids=keys(0, 400))
    (home / "outside").mkdir()
    (kept := home / "outside/keep.txt").write_text("mine")
    os.symlink(home / "outside", "index/sub")
    listing = json.loads(Path("index", listed_in).read_bytes())
    if listed_in == "report.json":
        Path("index/_manifest.json").unlink(missing_ok=True)
        listing["files"].append("sub/keep.txt")
    else:
        listing["files"]["sub/keep.txt"] = listing["files"]["index.faiss"] | {
            "path": "sub/keep.txt"
        }
    Path("index", listed_in).write_text(json.dumps(listing))
    with suppress(InputError):
        job("index")
    assert kept.read_text() == "mine" and os.listdir(kept.parent) == ["keep.txt"]


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_keeps_the_modes_of_files(edit, home):
    build(ids=keys(0, 400), shards=2, memory=100)
    modes = {file: 0o640 if file.name == "report.json" else 0o600 for file in home.glob("index/*")}
    for file, mode in modes.items():
        file.chmod(mode)
    EDITS[edit]("index")
    assert {file: stat.S_IMODE(file.stat().st_mode) for file in home.glob("index/*")} == modes


def shards_in(requests, *methods):
    """Those that were asked for under their own names."""
    found = (
        re.search(r"/index/(shard-\d+)", path) for method, path in requests if method in methods
    )
    return {match[1] for match in found if match}


def test_an_edit_reads_and_writes_only_the_shard_that_it_changes():
    with s3_server() as server:
        build(folder=(folder := f"{server.bucket()}/index"), ids=keys(0, 400), shards=4)
        for name in ("add", "replace", "remove"):
            server.proxy.reset()
            EDITS[name](folder)
            written = shards_in(server.proxy.requests, "PUT", "POST", "DELETE")
            assert len(written) == 1 and shards_in(server.proxy.requests, "GET") == written, name


def lines_run(action, *arguments):
    count, before = 0, sys.gettrace()

    def trace(frame, event, value):
        nonlocal count
        count += 1
        return trace

    sys.settrace(trace)
    try:
        action(*arguments)
    finally:
        sys.settrace(before)
    return count


@pytest.mark.slow
def test_each_further_shard_takes_as_many_lines_to_open_and_to_edit():
    """A quadratic part shows as a second step that is longer than the first."""
    counts = []
    for shards in (2, 5, 30, 55):  # the first loads the code
        build(folder=(folder := f"index-{shards}"), shards=shards)
        counts.append([lines_run(open_index, folder), lines_run(remove_from_index, folder, [0])])
    for few, more, most in zip(*counts[1:], strict=True):
        assert most - more <= 1.02 * (more - few)
