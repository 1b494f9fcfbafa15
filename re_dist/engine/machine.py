"""What the machine grants this process: cores and memory, within its container's limits."""

import json
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path, PurePosixPath

import psutil

USABLE_PERCENT = 60
"""More caches more rows, and leaves less for Ray's object store and the system."""

_PROCESS = Path("/proc/self")
_granted: ContextVar[int | None] = ContextVar("granted", default=None)


@contextmanager
def limit_cores(count: int | None) -> Iterator[None]:
    """Have `available_cores` answer `count`, unless that is None."""
    token = _granted.set(count)
    try:
        yield
    finally:
        _granted.reset(token)


def available_cores() -> int:
    """The cores that this process was given: by affinity, CPU quota and OMP_NUM_THREADS."""
    if granted := _granted.get():
        return granted
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    limits.append(_asked_threads())
    for group in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # the other version's files, or a quota of "max"
                quota, period = (int(n) for x in names for n in (group / x).read_text().split())
                limits.append(math.ceil(quota / period) if quota > 0 else None)
    return min((limit for limit in limits if limit), default=1)


def usable_memory() -> int:
    """What a machine's workers take if not told."""
    return machine_memory() * USABLE_PERCENT // 100


def machine_memory() -> int:
    """All that the machine has, or its container."""
    limits = [psutil.virtual_memory().total]
    for group in _control_groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # the other version's file, or a limit of "max"
                limits.append(int((group / name).read_text()))
        with suppress(OSError):  # version 1 also tells of the groups that a container cannot see
            stated = (group / "memory.stat").read_text()
            limits += map(int, re.findall(r"^hierarchical_memory_limit (\d+)", stated, re.M))
    return min(limits)


def _asked_threads() -> int | None:
    """OMP_NUM_THREADS, unless it is the 1 that Ray gives to the driver of a submitted job."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if asked == "1" and (job := os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR")):
        own = (json.loads(job).get("runtime_env") or {}).get("env_vars") or {}
        if "OMP_NUM_THREADS" not in own:
            return None
    return int(asked) if asked.isdecimal() else None


def _control_groups(controller: str) -> tuple[Path, ...]:
    """The folders of this process's cgroup and of those above it, in versions 1 and 2."""
    try:
        memberships, mounts = (
            os.fsdecode((_PROCESS / name).read_bytes()) for name in ("cgroup", "mountinfo")
        )
    except OSError:  # not Linux
        return ()
    return _folders(controller, memberships, mounts)


@lru_cache(4)  # a small fit would otherwise spend a tenth of its time here
def _folders(controller: str, memberships: str, mounts: str) -> tuple[Path, ...]:
    places, folders = {}, list[Path]()
    for _, controllers, place in (line.split(":", 2) for line in memberships.splitlines()):
        if controller in controllers.split(",") or not controllers:
            places["cgroup" if controllers else "cgroup2"] = PurePosixPath(place)
    for line in mounts.splitlines():
        mount, _, system = line.partition(" - ")
        kind, *_, options = system.split(" ")
        if kind not in places or (kind == "cgroup" and controller not in options.split(",")):
            continue
        root, folder = map(_unescaped, mount.split(" ")[3:5])
        # A container's mount begins at its own group, which the process may know by another name.
        inside = places[kind].is_relative_to(root) and ".." not in places[kind].parts
        below = places[kind].relative_to(root) if inside else PurePosixPath()
        folders += (Path(folder, step) for step in (below, *below.parents))
    return tuple(folders)


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)
