"""Folders for compiled kernels and Matplotlib's cache, also where the home cannot be written."""

import atexit
import os
import shutil
import stat
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import suppress

from re_dist.errors import JobError

_NOWHERE = "re-dist can write nowhere; name a writable folder in TMPDIR"
_SYSTEM_PLACES = "/tmp", "/var/tmp", "/dev/shm"  # a read-only container may have only the last


def provide() -> None:
    """Name a folder for Matplotlib in the environment, unless its usual ones can be written."""
    if os.name != "posix":
        return
    homes = _user_folder("XDG_CACHE_HOME", ".cache"), _user_folder("XDG_CONFIG_HOME", ".config")
    named = os.getenv("MPLCONFIGDIR")
    if all(map(_writable, [named] if named else [f"{home}/matplotlib" for home in homes])):
        return
    if (folder := _own_folder()) is None:
        warnings.warn(_NOWHERE, stacklevel=3)
    else:
        os.environ["MPLCONFIGDIR"] = folder


def kernel_folder() -> str:
    """For kernels that the install lacks."""
    for home in os.getenv("NUMBA_CACHE_DIR"), _user_folder("XDG_CACHE_HOME", ".cache"):
        if home and _writable(folder := f"{home}/re-dist"):
            return folder
    if (own := _own_folder()) is None:
        raise JobError(_NOWHERE, kind="storage")
    return own


def temporary_places() -> Iterator[str]:
    """Writable folders for temporary files, the user's choice first."""
    for place in (tempfile.tempdir, *map(os.getenv, ("TMPDIR", "TEMP", "TMP")), *_SYSTEM_PLACES):
        if place and os.path.isdir(place) and _writable(place):
            yield os.path.abspath(place)


def _user_folder(variable: str, name: str) -> str:
    return os.getenv(variable) or os.path.expanduser(f"~/{name}")


def _writable(folder: str) -> bool:
    """Whether it can be written to or made. A user with no home is left with a `~`."""
    if not folder or folder.startswith("~"):
        return False
    folder = os.path.abspath(folder)
    while not os.path.lexists(folder):
        folder = os.path.dirname(folder)
    return os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK)


def _own_folder() -> str | None:
    """One that later runs find again, unless another user could write there: it holds code."""
    for place in temporary_places():
        folder = os.path.join(place, f"re-dist-cache-{os.getuid()}")
        with suppress(OSError):
            with suppress(FileExistsError):
                os.mkdir(folder, 0o700)
            found = os.lstat(folder)
            shared = found.st_uid != os.getuid() or found.st_mode & 0o022
            if shared or not stat.S_ISDIR(found.st_mode):
                folder = tempfile.mkdtemp(prefix="re-dist-cache-", dir=place)
                atexit.register(shutil.rmtree, folder, ignore_errors=True)
            return folder
    return None
