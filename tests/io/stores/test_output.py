import errno
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from re_dist.errors import InputError, JobError
from re_dist.io import locks
from re_dist.io.locks import Busy
from re_dist.io.manifest import StoredFile
from re_dist.io.output import OutputFolder
from re_dist.io.published import read_published, read_report
from re_dist.io.storage import Location


def publish(folder, files, **options):
    with OutputFolder(folder, **options) as output:
        for name, content in files.items():
            output.path(name).write_bytes(content)
        output.publish({"command": "test"})


def content(folder):
    names = {entry.location.path[len(folder.path) + 1 :] for entry in folder.entries()}
    return {
        name: (folder / name).read_bytes() for name in names - {"report.json", "_manifest.json"}
    }


def test_a_result_appears_whole_with_a_strict_json_report(folder):
    with OutputFolder(folder) as output:
        output.path("codes/0").write_bytes(b"a")
        assert not (folder / "codes/0").exists()
        output.publish({"error": np.float32("nan"), "sizes": np.arange(2)})
    report = json.loads((folder / "report.json").read_bytes())
    assert (report["error"], report["sizes"], report["files"]) == (None, [0, 1], ["codes/0"])
    assert content(folder) == {"codes/0": b"a"}


def test_a_failed_job_leaves_nothing(folder):
    with pytest.raises(KeyboardInterrupt), OutputFolder(folder) as output:
        output.path("a").write_bytes(b"a")
        raise KeyboardInterrupt
    assert not folder.exists()


def test_a_finished_result_is_replaced_only_when_asked(folder):
    publish(folder, {"a": b"old", "b": b"old"})
    (folder / "notes").write_bytes(b"mine")
    with pytest.raises(InputError, match="overwrite=True"):
        publish(folder, {"a": b"new"})
    with OutputFolder(folder, resume=True) as output:
        assert output.finished.report == read_report(folder)
    assert content(folder) == {"a": b"old", "b": b"old", "notes": b"mine"}
    publish(folder, {"a": b"new"}, overwrite=True)
    assert content(folder) == {"a": b"new", "notes": b"mine"}


def test_a_users_own_file_is_never_lost(folder):
    (folder / "a").write_bytes(b"mine")
    with pytest.raises(InputError, match="belongs to no result"):
        publish(folder, {"a": b"new"})
    with pytest.warns(UserWarning, match="a.1.bak"):
        publish(folder, {"a": b"new"}, overwrite=True)
    assert content(folder) == {"a": b"new", "a.1.bak": b"mine"}


def test_a_report_cannot_have_files_outside_its_folder_removed(tmp_path):
    publish(tmp_path / "out", {"a": b"old"})
    (tmp_path / "precious").write_text("x")
    report = read_report(tmp_path / "out") | {"files": ["../precious", str(tmp_path / "precious")]}
    (tmp_path / "out/_manifest.json").unlink()
    (tmp_path / "out/report.json").write_text(json.dumps(report))
    publish(tmp_path / "out", {"b": b"new"}, overwrite=True)
    assert (tmp_path / "precious").exists()


def test_checkpoints_outlive_a_failure_and_not_the_result(folder):
    with pytest.raises(JobError), OutputFolder(folder) as output:
        (output.checkpoints / "step").write_bytes(b"1")
        raise JobError
    with pytest.raises(InputError, match="resume=True"):
        publish(folder, {})
    with OutputFolder(folder, resume=True) as output:
        output.adopt(StoredFile(output.checkpoints, "kept", "step", None))
        output.publish({})
    assert content(folder) == {"kept": b"1"}


def test_two_jobs_cannot_share_a_folder(folder):
    with OutputFolder(folder) as first:
        first.path("a").write_bytes(b"first")
        with pytest.raises(Busy, match="another job"):
            publish(folder, {"a": b"second"}, overwrite=True)
        first.publish({})
    assert content(folder) == {"a": b"first"}


def test_a_killed_job_does_not_keep_others_out(tmp_path):
    hold = "import sys; from re_dist.io.output import OutputFolder as F; "
    hold += "o = F(sys.argv[1]).__enter__(); o.path('half').touch(); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(Busy):
            publish(tmp_path, {})
        holder.kill()
    publish(tmp_path, {"a": b"a"})
    assert content(Location.parse(tmp_path)) == {"a": b"a"}


def test_a_silent_job_in_a_store_loses_its_folder_and_cannot_publish(store, monkeypatch):
    folder = Location.parse(store.bucket()) / "out"
    monkeypatch.setattr(locks, "BEAT_SECONDS", 0.1)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.3)
    monkeypatch.setattr(locks.Lease, "_beat", lambda self: None)
    with OutputFolder(folder) as silent:
        silent.path("a").write_bytes(b"late")
        publish(folder, {"a": b"new"})
        with pytest.raises(JobError, match="took over"):
            silent.publish({})
    assert content(folder) == {"a": b"new"}


@pytest.mark.parametrize("failing_write", range(4))
def test_a_full_disk_is_named_and_spares_the_old_result(tmp_path, monkeypatch, failing_write):
    publish(tmp_path, {"a": b"old"})
    writes, write = iter(range(9)), Path.write_bytes

    def filling(path, data):
        write(path, data[:1])
        if next(writes) == failing_write:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, data)

    monkeypatch.setattr(Path, "write_bytes", filling)
    with pytest.raises(JobError, match="the disk is full"):
        publish(tmp_path, {"a": b"new"}, overwrite=True)
    assert content(Location.parse(tmp_path)) == {"a": b"old"}
    assert read_report(tmp_path)["files"] == ["a"]


@pytest.mark.parametrize("moves_done", range(3))
def test_publishing_that_was_cut_short_is_completed_by_the_next_job(
    tmp_path, monkeypatch, moves_done
):
    publish(tmp_path, {"a": b"old", "c": b"old"})
    moves, move = iter(range(99)), Location.link_to

    def dying(source, target):
        if next(moves) >= moves_done:
            raise JobError("gone")
        move(source, target)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="is published"):
        patch.setattr(Location, "link_to", dying)
        publish(tmp_path, {"a": b"new", "b": b"new"}, overwrite=True)
    assert read_published(tmp_path, lambda v: v.file("a").read() + v.file("b").read()) == b"newnew"
    with OutputFolder(tmp_path, resume=True) as output:
        assert output.finished.report["files"] == ["a", "b"]
    assert content(Location.parse(tmp_path)) == {"a": b"new", "b": b"new"}
