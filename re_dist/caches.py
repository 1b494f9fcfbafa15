"""Folders for the caches of Numba and Matplotlib, where their usual ones cannot be written.

Numba refuses to define a cached kernel without such a folder, so this runs before any is imported.
"""

import atexit
import os
import shutil
import stat
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import suppress

_PACKAGE = os.path.dirname(os.path.abspath(__file__))
_SYSTEM_PLACES = "/tmp", "/var/tmp", "/dev/shm"  # a read-only container may have only the last


def provide() -> None:
    """Name the folders in the environment, which this process's children inherit."""
    if os.name != "posix":
        return
    cache, settings = (
        _user_folder("XDG_CACHE_HOME", ".cache"),
        _user_folder("XDG_CONFIG_HOME", ".config"),
    )
    kernels = os.getenv("NUMBA_CACHE_DIR", ""), f"{_PACKAGE}/__pycache__", f"{cache}/numba"
    plots = [f"{cache}/matplotlib", f"{settings}/matplotlib"]
    if named := os.getenv("MPLCONFIGDIR"):
        plots = [named]
    usable = {
        "NUMBA_CACHE_DIR": any(map(_writable, kernels)),
        "MPLCONFIGDIR": all(map(_writable, plots)),
    }
    if all(usable.values()):
        return
    if (folder := _own_folder()) is None:
        warnings.warn("re-dist can write nowhere; name a writable folder in TMPDIR", stacklevel=3)
        return
    os.environ.update({name: folder for name, found in usable.items() if not found})
    if "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()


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
    """One that later runs find again, unless another user could write there: Numba runs it."""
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
