import json
import pickle
import traceback

import numpy as np
import pytest

from re_dist.cli.main import main
from re_dist.errors import InputError, JobError
from re_dist.io.inputs import open_rows
from re_dist.io.report import encode_report
from re_dist.io.rows import Unreachable
from re_dist.io.storage import Inaccessible, Location
from tests.io.s3_server import KEY, SECRET
from tests.io.writers import FORMATS, everything, write

pytestmark = pytest.mark.usefixtures("impatient")


def test_files_are_written_listed_read_moved_and_deleted(folder, tmp_path):
    assert not folder.exists() and folder.list() == ()
    odd = folder / "deep/é 100% #1.gz"
    odd.write_bytes(b"old")
    odd.write_bytes(b"0123456789")
    assert (odd.read_bytes(2, 5), odd.read_bytes(8, 99), odd.read_bytes(20)) == (b"234", b"89", b"")
    assert folder.is_folder() and folder.list() == (folder / "deep",)
    assert [(entry.location, entry.size) for entry in folder.entries()] == [(odd, 10)]
    odd.move_to(folder / "b")
    (folder / "b").copy_to(Location.parse(tmp_path / "copy"))
    assert not odd.exists() and (tmp_path / "copy").read_bytes() == b"0123456789"
    with pytest.raises(Inaccessible, match="no such file"):
        odd.read_bytes()
    folder.delete_tree()
    assert not folder.entries()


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
def test_every_format_is_read_from_s3(s3, tmp_path, name):
    (path, x), uri = write(tmp_path, name), f"{s3.bucket()}/data/{name}"
    s3.put(uri, path.read_bytes())
    rows = pickle.loads(pickle.dumps(open_rows(uri)))
    np.testing.assert_array_equal(rows.read(10, 40), x[10:40])
    assert rows.fingerprint()[uri] == open_rows(path).fingerprint()[str(path)]


def test_a_listing_goes_on_past_a_thousand_keys(s3):
    bucket = s3.bucket()
    for number in range(1100):
        # The store lists part-998 and part-999 last.
        content = f"{number}.5\n".encode() if number in (2, 10, 998, 999, 1099) else b""
        s3.put(f"{bucket}/set/part-{number}.csv", content)
    for source in (f"{bucket}/set", f"{bucket}/set/part-*.csv"):
        assert everything(open_rows(source)).ravel().tolist() == [2.5, 10.5, 998.5, 999.5, 1099.5]
    assert any("continuation-token" in path for _, path in s3.requests)


@pytest.mark.parametrize("name", ["a.fvecs", "a.parquet", "a.npz", "a.hdf5", "a.mat", "a.csv"])
def test_a_store_that_falters_is_tried_again_and_one_that_stays_down_ends_the_job(
    s3, tmp_path, name
):
    (path, x), uri = write(tmp_path, name), f"{s3.bucket()}/{name}"
    s3.put(uri, path.read_bytes())
    sent = pickle.dumps(open_rows(uri))
    # pyarrow does not retry this error, so the attempts are re-dist's own.
    with s3.failing(409, "OperationAborted", method="GET"), pytest.raises(JobError, match=name):
        everything(pickle.loads(sent))
    with s3.failing(409, "OperationAborted", times=2, method="GET"):
        np.testing.assert_array_equal(everything(pickle.loads(sent)), x)


def test_a_missing_bucket_or_key_is_bad_input(s3):
    for uri in ("s3://absent/a.npy", "s3://absent/*.npy", f"{s3.bucket()}/a.npy"):
        with pytest.raises(InputError, match=r"no such file|matches no file"):
            open_rows(uri)


def test_no_credential_reaches_a_message_or_a_report(s3, tmp_path, capsys):
    uri = f"{s3.bucket()}/a.fvecs"
    s3.put(uri, write(tmp_path, "a.fvecs")[0].read_bytes())
    typed = s3.with_login(uri)
    rows = open_rows(typed)
    said = [
        json.dumps([rows.describe(), rows.fingerprint()]),
        rows.locate(0),
        repr(rows.parts[0].file),
    ]
    said.append(encode_report({"settings": {"inputs": [typed]}}, []))
    for status, code, error in [(403, "AccessDenied", Unreachable), (409, "Odd", JobError)]:
        with s3.failing(status, code, f"{KEY} and {SECRET} are wrong", method="GET"):
            with pytest.raises(error) as caught:
                everything(rows)
            said.append("".join(traceback.format_exception(caught.value)))
            assert main(["inspect", typed]) != 0
    assert main(["inspect", typed, "--json"]) == 0
    said += capsys.readouterr()
    for text in said:
        assert uri in text and KEY not in text and SECRET not in text
