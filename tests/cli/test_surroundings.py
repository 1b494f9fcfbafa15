"""What reaches a terminal, a pickle or a disk beside the result."""

import os
import pickle
import signal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import re_dist
from re_dist.cli import main as cli
from re_dist.cli.progress import Progress
from re_dist.io.storage import Location
from re_dist.io.storage.location import logged_out

ROWS = np.random.default_rng(0).random((200, 4), np.float32)
URI = "s3://KEYID:top/secret@bucket/out"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", ROWS)


@pytest.mark.parametrize("becomes", [KeyboardInterrupt, ImportError])
def test_ctrl_c_during_start_up_is_one_line(becomes, monkeypatch, capsys):
    def loading(name):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise becomes from None

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(cli, "import_module", loading)
    try:
        code = cli.main(["inspect", "rows.npy"])
    except becomes:
        code = None
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert (code, capsys.readouterr().err) == (130, "re-dist: interrupted\n")


def test_no_escape_reaches_the_terminal(capsys):
    name = "a\x1b[2J\x9b\u202eZoë"
    Path("rows.csv").write_text(f"{name},b\n1.5,2.5\n3.5,4.5\n")
    assert cli.main(["kmeans", "rows.csv", "--column", "c", "-k1", "-o", "out"]) == 2
    with pytest.raises(SystemExit):
        cli.main(["inspect", "rows.csv", f"--{name}"])
    cli._show_warning(name)
    Progress("kmeans").say(name)
    lines = capsys.readouterr().err.splitlines()
    assert [r"a\x1b[2J\x9b\u202eZoë" in line for line in lines] == [True] * 4


@pytest.mark.parametrize("uri", [URI, Path(URI)])
def test_no_message_holds_a_login(uri, capsys):
    with pytest.raises(re_dist.InputError) as caught:
        re_dist.KMeans(2, init=uri).fit(ROWS)
    for words in (["inspect", "rows.npy", f"--to={uri}"], ["kmeans", "-k", str(uri)], [str(uri)]):
        with pytest.raises(SystemExit):
            cli.main(words)
    said = f"{caught.value!r} {capsys.readouterr().err}"
    assert said.count("bucket/out") >= 3 and "KEYID" not in said and "secret" not in said


def test_a_refused_model_is_named_without_its_login(monkeypatch):
    stored = SimpleNamespace(report={"command": "opq"})
    monkeypatch.setattr("re_dist.quantisers.estimator.read_model", lambda folder: stored)
    with pytest.raises(re_dist.InputError, match=r"^s3://bucket/out: holds a `opq` model"):
        re_dist.KMeans.load(URI)


def test_a_login_goes_to_workers_but_not_into_a_pickle_that_is_kept():
    held = {"parts": [Location.parse(f"{URI}?region=here")]}
    assert pickle.loads(pickle.dumps(held))["parts"][0].login == ("KEYID", "top/secret")
    assert logged_out(held) == held and b"secret" not in pickle.dumps(logged_out(held))


@pytest.mark.parametrize("path", ["s3://bucket/out", "./gs://bucket/out"])
def test_a_url_that_pathlib_spoiled_is_refused(path):
    path = Path(path).absolute() if path[0] == "." else Path(path)
    for data, output in ((ROWS, path), (path, "out")):
        with pytest.raises(re_dist.InputError, match="://bucket/path as a string"):
            re_dist.build_index(data, output)
    assert os.listdir() == ["rows.npy"]


def test_an_output_that_is_not_utf8_is_refused_first(capsys):
    assert cli.main(["index", "rows.npy", "-q", "-o", os.fsdecode(b"caf\xe9")]) == 2
    assert "is not UTF-8" in capsys.readouterr().err
    assert os.listdir() == ["rows.npy"]
