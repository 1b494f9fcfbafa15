import pickle
from unittest import mock

import numpy as np
import pytest

from harness.writers import FORMATS, everything, write
from re_dist.errors import InputError
from re_dist.io.inputs import open_rows
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Unreachable
from re_dist.io.storage import Inaccessible, Location
from re_dist.io.storage.gcs import Gcs

pytestmark = pytest.mark.usefixtures("impatient")


def test_files_are_written_listed_read_linked_and_deleted(folder, tmp_path):
    assert not folder.exists() and folder.list() == ()
    odd = folder / "deep/é 100% #1.gz"
    odd.write_bytes(b"old")
    odd.write_bytes(b"0123456789")
    assert (odd.read_bytes(2, 5), odd.read_bytes(8, 99), odd.read_bytes(20)) == (b"234", b"89", b"")
    assert folder.is_folder() and folder.list() == (folder / "deep",)
    assert [(entry.location, entry.size) for entry in folder.entries()] == [(odd, 10)]
    odd.link_to(folder / "b")
    odd.delete()
    (folder / "b").copy_to(Location.parse(tmp_path / "copy"))
    assert not odd.exists() and (tmp_path / "copy").read_bytes() == b"0123456789"
    with pytest.raises(Inaccessible, match="no such file"):
        odd.read_bytes()
    folder.delete_tree()
    assert not folder.entries()
    (folder / "empty").write_bytes(b"")
    assert (folder / "empty").read_bytes() == b"" and (folder / "empty").entry().size == 0


def test_a_loop_of_links_is_walked_once(tmp_path):
    (tmp_path / "a").write_text("x")
    (tmp_path / "again").symlink_to(tmp_path)
    assert [entry.location.name for entry in Location.parse(tmp_path).entries()] == ["a"]


@pytest.mark.parametrize("uri", ["", "ftp://host/a", "s3://", "s3://bucket/a?password=hunter2"])
def test_an_unusable_uri_is_refused_without_being_repeated(uri):
    with pytest.raises(InputError) as caught:
        Location.parse(uri)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_is_read_from_a_store(store, tmp_path, name):
    (path, x), uri = write(tmp_path, name), f"{store.bucket()}/data/{name}"
    store.put(uri, path.read_bytes())
    rows = pickle.loads(pickle.dumps(open_rows(uri)))
    np.testing.assert_array_equal(rows.read(10, 40), x[10:40])
    assert rows.fingerprint()[uri] == open_rows(path).fingerprint()[str(path)]


def test_folders_need_no_markers_and_markers_are_no_files(store):
    bucket = store.bucket()
    for key in ("set/a/b/1.csv", "set/c.csv", "settled.csv"):
        store.put(f"{bucket}/{key}", b"1.5\n")
    folder = Location.parse(f"{bucket}/set")
    assert [child.name for child in folder.list()] == ["a", "c.csv"]
    assert (folder / "a/b").is_folder() and folder.parent.is_folder()
    assert not (folder / "c.csv").is_folder() and not (folder / "c").exists()
    assert open_rows(folder).n == 2 and open_rows(f"{bucket}/*/a/**/*.csv").n == 1
    folder.delete_tree()
    assert [child.name for child in folder.parent.list()] == ["settled.csv"]


def test_the_folder_markers_of_other_tools_are_no_files_and_go_with_their_folder(s3):
    bucket = s3.bucket()
    for key in ("set/", "set/empty/"):
        s3.put(f"{bucket}/{key}", b"")
    folder = Location.parse(f"{bucket}/set")
    assert folder.list() == (folder / "empty",) and folder.entries() == ()
    folder.delete_tree()
    assert not folder.exists()


def test_a_listing_goes_on_past_a_thousand_keys(s3):
    bucket = s3.bucket()
    for number in range(1100):
        # The store lists part-998 and part-999 last.
        content = f"{number}.5\n".encode() if number in (2, 10, 998, 999, 1099) else b""
        s3.put(f"{bucket}/set/part-{number}.csv", content)
    s3.put(f"{bucket}/set/_SUCCESS", b"")  # which vouches for the empty parts
    for source in (f"{bucket}/set", f"{bucket}/set/part-*.csv"):
        assert everything(open_rows(source)).ravel().tolist() == [2.5, 10.5, 998.5, 999.5, 1099.5]
    assert any("continuation-token" in path for _, path in s3.proxy.requests)


def test_gcs_is_followed_through_pages_and_rewrites_which_its_emulator_never_sends(gcs):
    def item(name):
        return [
            {"name": name, "size": "1", "generation": "7", "updated": "2026-01-01T00:00:00.000Z"}
        ]

    folder, asked = Location.parse(gcs.bucket()) / "set", []
    replies = [
        {"items": item("set/a"), "nextPageToken": "page"},
        {"items": item("set/b")},
        item("set/a")[0],
        {"done": False, "rewriteToken": "half"},
        {"done": True},
    ]

    def reply(self, method, url, params=None):
        asked.append(params)
        return replies.pop(0)

    with mock.patch.object(Gcs, "_json", reply):
        assert [file.name for file in folder.list()] == ["a", "b"]
        (folder / "a").copy_to(folder / "c")
    assert (asked[1]["pageToken"], asked[4]["rewriteToken"]) == ("page", "half")


def test_a_missing_bucket_or_key_is_bad_input(store):
    bucket = store.bucket()
    for uri in (f"{bucket}x/a.npy", f"{bucket}x/*.npy", f"{bucket}/a.npy"):
        with pytest.raises(InputError, match=r"no such file|matches no file"):
            open_rows(uri)
    with pytest.raises(InputError, match="no such"), OutputFolder(f"{bucket}x/out"):
        pass


@pytest.mark.parametrize("name", ["a.fvecs", "a.parquet", "a.npz"])
@pytest.mark.parametrize("change", [lambda data: data + b"more", lambda data: b""])
def test_a_file_that_changes_under_a_job_is_noticed(storage, tmp_path, name, change):
    path, uri = write(tmp_path, name)[0], f"{storage.bucket()}/{name}"
    storage.put(uri, path.read_bytes())
    sent = pickle.dumps(open_rows(uri))
    storage.put(uri, change(path.read_bytes()))
    with pytest.raises(Unreachable, match="has changed"):
        everything(pickle.loads(sent))
