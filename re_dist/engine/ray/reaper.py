"""Ends what is left of a private Ray. Run as a script, it does so when its input closes.

Ray's agents would otherwise outlive a killed driver by a minute, and a stopped worker for ever.
"""

import select
import sys
from collections.abc import Iterable
from contextlib import suppress

import psutil

# Seconds between looks for Ray's processes. Shorter misses fewer, and takes more processor time.
STARTING_PAUSE, RUNNING_PAUSE = 0.3, 2.0


def ray_processes(driver: psutil.Process, folder: str) -> set[psutil.Process]:
    """The driver's children that belong to the Ray in `folder`, and their descendants."""
    found = set()
    with suppress(psutil.Error):
        for child in driver.children():
            with suppress(psutil.Error):
                if any(f"{folder}/session_" in word for word in child.cmdline()):
                    found |= {child, *child.children(recursive=True)}
    return found


def kill(processes: Iterable[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):  # also raised if its id has passed to another process
            process.kill()


def kill_by_id(pid: int, began: float) -> None:
    """Unless the id has passed to a process that `began` at another time."""
    with suppress(psutil.Error):
        if (process := psutil.Process(pid)).create_time() == began:
            process.kill()


def _watch(driver: psutil.Process, folder: str) -> None:
    """The parent writes a byte once Ray has started. Its death closes the pipe too."""
    known, pause = set(), STARTING_PAUSE
    while True:
        known |= ray_processes(driver, folder)
        if select.select([sys.stdin], [], [], pause)[0]:
            if not sys.stdin.buffer.read(1):
                break
            pause = RUNNING_PAUSE
    for process in list(known):
        with suppress(psutil.Error):
            known |= set(process.children(recursive=True))
    kill(known)


if __name__ == "__main__":
    _watch(psutil.Process(int(sys.argv[1])), sys.argv[2])
