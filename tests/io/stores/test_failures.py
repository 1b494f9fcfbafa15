"""Stores that fail, throttle, fall silent or refuse a login."""

import json
import pickle
import socket
import threading
import traceback
from urllib.parse import unquote

import numpy as np
import pytest

from harness.servers import KEY, SECRET
from harness.writers import everything, write
from re_dist import KMeans
from re_dist.cli.main import main
from re_dist.common.heartbeat import beats
from re_dist.errors import JobError
from re_dist.io.inputs import open_rows
from re_dist.io.report import encode_report
from re_dist.io.rows import Unreachable
from re_dist.io.storage import Inaccessible, Location, TransientError, retries


@pytest.fixture
def file(store):
    uri = f"{store.bucket()}/Token/AccessDenied.npy"
    store.put(uri, b"0123456789")
    return Location.parse(uri)


@pytest.mark.parametrize("name", ["a.fvecs", "a.parquet", "a.npz", "a.hdf5", "a.mat", "a.csv"])
def test_a_store_that_falters_is_tried_again_and_one_that_stays_down_ends_the_job(
    store, tmp_path, name
):
    (path, x), uri = write(tmp_path, name), f"{store.bucket()}/{name}"
    store.put(uri, path.read_bytes())
    sent = pickle.dumps(open_rows(uri))
    reads = {"method": "GET", "path": "alt=media" if uri.startswith("gs") else ""}
    with store.proxy.failing("error", **reads), pytest.raises(TransientError, match=name):
        everything(pickle.loads(sent))
    with store.proxy.failing("cut", times=2, **reads):
        np.testing.assert_array_equal(everything(pickle.loads(sent)), x)


@pytest.mark.parametrize(
    ("status", "code", "error", "requests"),
    [
        (503, "SlowDown", TransientError, 3),
        (429, "Anything", TransientError, 3),
        (409, "OperationAborted", TransientError, 3),
        (400, "RequestTimeout", TransientError, 3),
        (403, "rateLimitExceeded", TransientError, 3),
        (403, "AccessDenied", Inaccessible, 1),
        (400, "ExpiredToken", Inaccessible, 1),
        (501, "NotImplemented", JobError, 1),
    ],
)
def test_a_failure_is_judged_by_its_status_and_code_and_not_by_its_words(
    store, file, status, code, error, requests
):
    words = "Token NOT_FOUND ACCESS_DENIED SlowDown timeout HTTP status 403 or 503"
    with store.proxy.failing(status, code, words), pytest.raises(error) as caught:
        file.read_bytes()
    assert caught.type is error and len(store.proxy.requests) == requests
    assert ("check the credentials" in str(caught.value)) == (error is Inaccessible)


def test_pauses_grow_and_differ_between_workers(s3, monkeypatch):
    pauses, file = [], Location.parse(s3.bucket()) / "a"
    monkeypatch.setattr(retries, "sleep", pauses.append)
    for _ in range(2):
        with s3.proxy.failing("throttle"), pytest.raises(TransientError):
            file.read_bytes()
    first, second = np.split(np.array(pauses), 2)
    assert (np.diff(first) >= 0).all() and first.sum() > 10 and (first != second).all()


def test_waiting_on_a_slow_store_counts_as_progress_until_it_answers(store, file):
    asked, answer = threading.Event(), threading.Event()
    store.proxy.rule = lambda *request: asked.set() or (answer.wait(30) and None)
    reader = threading.Thread(target=file.read_bytes)
    reader.start()
    try:
        assert asked.wait(30) and beats() < beats() < beats()
    finally:
        answer.set()
        reader.join()
        store.proxy.rule = None
    assert beats() == beats()


def test_a_store_that_never_answers_ends_in_an_error(store, monkeypatch):
    monkeypatch.setattr("re_dist.io.storage.protocol.SILENT_SECONDS", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        server = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(TransientError, match="no answer"):
            Location.parse(f"{store.bucket()}/a?endpoint_override={server}").read_bytes()


def test_the_bucket_and_not_the_environment_decides_the_region(s3, monkeypatch):
    def only_in_paris(method, path, headers):
        if "/eu-west-3/" not in (headers["Authorization"] or unquote(path)):
            return 301, "PermanentRedirect", "", {"x-amz-bucket-region": "eu-west-3"}
        return None

    monkeypatch.setenv("AWS_REGION", "ap-south-1")
    monkeypatch.setattr(s3.proxy, "rule", only_in_paris)
    s3.put(uri := f"{s3.bucket()}/a", b"far")
    s3.proxy.reset()
    file = Location.parse(uri)
    assert file.entry().size == 3 and file.read_bytes() == file.read_bytes() == b"far"
    assert s3.proxy.struck == {"PermanentRedirect": 1}


def test_a_bucket_that_forbids_signed_links_is_read_without_them(s3, impatient):
    s3.put(uri := f"{s3.bucket()}/a", b"abc")
    file = Location.parse(f"{uri}?region=ca-central-1")  # for a client of its own
    s3.proxy.reset()
    with s3.proxy.failing(403, "AccessDenied", path="X-Amz-Signature"):
        assert [file.read_bytes(i, i + 1) for i in range(3)] == [b"a", b"b", b"c"]
    assert s3.proxy.struck == {"AccessDenied": 1}


def test_a_signed_link_reaches_no_message(s3, impatient):
    s3.put(uri := f"{s3.bucket()}/a", b"a")
    Location.parse(uri).read_bytes()
    with s3.proxy.failing("cut"), pytest.raises(TransientError, match="no answer") as caught:
        Location.parse(uri).read_bytes()
    assert "X-Amz" in s3.proxy.requests[-1][1] and "X-Amz" not in str(caught.value)


def test_the_usual_login_is_sent_unless_the_uri_is_anonymous(store, file, monkeypatch):
    logins = []
    monkeypatch.setattr(
        store.proxy, "rule", lambda *asked: logins.append(asked[2]["Authorization"])
    )
    file.exists()
    assert all(KEY in login or login == f"Bearer {SECRET}" for login in logins)
    Location.parse(f"{file}?anonymous=true").is_folder()
    assert logins[-1] is None


def test_no_credential_reaches_a_message_or_a_report(s3, impatient, tmp_path, capsys):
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
        with s3.proxy.failing(status, code, f"{KEY} and {SECRET} are wrong", method="GET"):
            with pytest.raises(error) as caught:
                everything(rows)
            said.append("".join(traceback.format_exception(caught.value)))
            assert main(["inspect", typed]) != 0
    assert main(["inspect", typed, "--json"]) == 0
    said += capsys.readouterr()
    for text in said:
        assert uri in text and KEY not in text and SECRET not in text


def test_a_pickled_estimator_holds_no_login(s3, tmp_path):
    s3.put(uri := f"{s3.bucket()}/a.fvecs", write(tmp_path, "a.fvecs")[0].read_bytes())
    model = KMeans(2, sample=4, steps=0).fit(s3.with_login(uri))
    assert SECRET.encode() not in pickle.dumps(model)
