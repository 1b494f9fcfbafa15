"""The peak memory of a command's driver and workers."""

import re
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.support.hosts import actors_below


class Peak(NamedTuple):
    """Resident bytes. `whole` is the kernel's record, and counts the pages of Ray's object store
    that the process has ever touched. `own` leaves those out, and is sampled 50 times a second.
    """

    whole: int
    own: int


def peaks(
    words: Sequence[object], environment: Mapping[str, str] | None = None
) -> tuple[Peak, list[Peak]]:
    command = [sys.executable, "-m", "re_dist", *map(str, words)]
    job = subprocess.Popen(command, stdout=sys.stderr, env=environment)
    found, looked = {job.pid: Peak(0, 0)}, 0.0
    while job.poll() is None:
        if time.monotonic() - looked > 1:
            with suppress(psutil.Error):
                found = {a.pid: Peak(0, 0) for a in actors_below(psutil.Process(job.pid))} | found
            looked = time.monotonic()
        for pid, before in found.items():
            with suppress(OSError, KeyError):
                text = Path(f"/proc/{pid}/status").read_text()
                kb = {name: int(size) for name, size in re.findall(r"(\w+):\s+(\d+) kB", text)}
                own = 1024 * (kb["VmRSS"] - kb["RssShmem"])
                found[pid] = Peak(1024 * kb["VmHWM"], max(before.own, own))
        time.sleep(0.02)
    if job.returncode:
        sys.exit("the job failed")
    return found.pop(job.pid), sorted(found.values())
