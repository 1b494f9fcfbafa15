"""A temporary folder that goes away even if its process is killed."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# The pipe closes however its parent ends. That one's children may go on writing for a moment.
_REAPER = """
import shutil, sys, time
for _ in range(0 if sys.stdin.read(4) == "done" else 6):
    time.sleep(0.5)
    shutil.rmtree(sys.argv[1], ignore_errors=True)
"""


@contextmanager
def scratch_folder(prefix: str = "re-dist-", within: str | None = None) -> Iterator[Path]:
    folder = tempfile.mkdtemp(prefix=prefix, dir=within)
    reaper = start_detached("-S", "-c", _REAPER, folder)
    try:
        yield Path(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        reaper.communicate(b"done")


def start_detached(*arguments: str) -> subprocess.Popen[bytes]:
    """A silent Python that outlives this one, and learns of its end when its input closes."""
    return subprocess.Popen(
        [sys.executable, *arguments],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
