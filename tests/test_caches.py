"""Root may write anywhere, so a folder is made unwritable here by putting a file in its place."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import re_dist
from re_dist import caches

NAMES = "NUMBA_CACHE_DIR", "MPLCONFIGDIR"
OWN = f"re-dist-cache-{os.getuid()}"


@pytest.fixture
def locked(tmp_path, monkeypatch):
    """An install and a home that cannot be written, and a temporary folder that can."""
    for name in (*NAMES, "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "TEMP", "TMP"):
        monkeypatch.setenv(name, "")  # so that it is restored even if it was not set
        monkeypatch.delenv(name)
    (tmp_path / "file").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "file"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", None)
    return tmp_path


def test_a_read_only_install_with_no_home_compiles_and_loads_matplotlib_in_silence(locked):
    package = locked / "re_dist"
    shutil.copytree(re_dist.__path__[0], package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "probe.py").write_text(
        "from re_dist.native import kernel\n@kernel\ndef one(): return 1"
    )
    script = "import re_dist.probe as p, matplotlib as m; m.get_cachedir(); print(p.one())"
    done = subprocess.run([sys.executable, "-c", script], cwd=locked, capture_output=True)
    assert (done.stdout, done.stderr) == (b"1\n", b"")
    assert list((locked / OWN).rglob("one-*.o"))


def test_a_writable_home_is_left_to_serve(locked, monkeypatch):
    monkeypatch.setenv("HOME", str(locked))
    caches.provide()
    assert not set(NAMES) & set(os.environ)
    assert caches.kernel_folder() == str(locked / ".cache/re-dist")


def test_a_users_folder_is_kept_only_if_it_can_be_written(locked, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(locked / "mine"))
    monkeypatch.setenv("MPLCONFIGDIR", str(locked / "file/mine"))
    caches.provide()
    assert caches.kernel_folder() == str(locked / "mine/re-dist")
    assert os.environ["MPLCONFIGDIR"] == str(locked / OWN)


def test_a_user_that_the_system_does_not_know_gets_no_folder_named_tilde(locked, monkeypatch):
    monkeypatch.chdir(locked)
    monkeypatch.setattr("os.path.expanduser", lambda path: path)
    caches.provide()
    assert caches.kernel_folder() == os.environ["MPLCONFIGDIR"] == str(locked / OWN)


@pytest.mark.parametrize("kind", ["open to all", "a link"])
def test_code_is_never_cached_where_others_could_change_it(kind, locked):
    if kind == "a link":
        (locked / OWN).symlink_to(locked)
    else:
        (locked / OWN).mkdir()
        (locked / OWN).chmod(0o777)
    folder = Path(caches.kernel_folder())
    assert folder.name != OWN
    assert (folder.parent, folder.stat().st_mode & 0o777) == (locked, 0o700)


def test_with_nowhere_to_write_the_remedy_is_named(locked, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(locked / "file"))
    monkeypatch.setattr(caches, "_SYSTEM_PLACES", ())
    with pytest.warns(UserWarning, match="name a writable folder in TMPDIR"):
        caches.provide()
    with pytest.raises(re_dist.JobError, match="name a writable folder in TMPDIR"):
        caches.kernel_folder()
