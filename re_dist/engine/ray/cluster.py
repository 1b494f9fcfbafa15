"""Getting a Ray: the one already running, a named cluster, or a private one on loopback."""

import logging
import os
import secrets
import signal
import site
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import psutil

from re_dist.caches import temporary_places
from re_dist.engine.machine import available_cores
from re_dist.engine.ray import reaper
from re_dist.engine.resources import Resources
from re_dist.errors import Arg, BadSetting, InputError, JobError
from re_dist.io.scratch import scratch_folder, start_detached

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",  # some releases warn, of GPUs, unless it is set
}
LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
REAL_HOME = "RE_DIST_REAL_HOME"
CONNECT_SECONDS = 10.0  # longer waits for a head that is starting, and for a mistyped address too
LONGEST_PLACE = 16  # bytes; what Ray's own names leave of the hundred or so in a socket's path
START_ATTEMPTS = 3
"""Ray gives its node 30 s to start, which a busy machine may miss."""
NO_TOKENS = "a private Ray needs Ray 2.52 or later, whose token keeps the machine's other users out"


@contextmanager
def connect(resources: Resources) -> Iterator[Any]:
    """Yield the `ray` module, connected. A Ray that the caller started is left running."""
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        yield sys.modules["ray"]
    elif resources.cluster:
        with _joined(resources.cluster, min(resources.timeout, CONNECT_SECONDS)) as ray:
            yield ray
    elif not has_tokens():
        join = "join a cluster with " + Arg("address")
        raise InputError(NO_TOKENS, "upgrade Ray", join, kind="installation")
    else:
        workers = resources.workers or 1
        with private_ray(max(available_cores(), workers * (resources.threads or 1))) as ray:
            yield ray


@contextmanager
def private_ray(cpus: int, token: str | None = None) -> Iterator[Any]:
    """A Ray of this process's own that listens and connects on loopback only.

    Another process can join it only with its `token`, which is random unless it is given.
    """
    with ExitStack() as stack:
        for attempt in range(1, START_ATTEMPTS + 1):
            try:
                ray = stack.enter_context(_private(cpus, token or secrets.token_hex(32)))
                break
            except JobError as error:
                if attempt == START_ATTEMPTS or "timed out" not in str(error):
                    raise
        yield ray


@contextmanager
def _private(cpus: int, token: str) -> Iterator[Any]:
    import ray
    from ray._private import ray_constants

    from re_dist.engine.ray.head import Head

    with scratch_folder("rd-", _place_for_sockets()) as folder:
        # With this file in its home, Ray does not ask the cloud's metadata service where it is.
        (folder / "ray_bootstrap_config.yaml").write_text("{}")
        own = {
            "HOME": str(folder),
            REAL_HOME: os.path.expanduser("~"),
            "PYTHONUSERBASE": site.getuserbase(),
            "XDG_CACHE_HOME": os.getenv("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": token,
            # At Ray's own 15, workers get almost no time beside any other busy process.
            "RAY_worker_niceness": os.getenv("RAY_worker_niceness", "0"),  # noqa: SIM112
        }
        inner = str(folder / "ray")  # Ray opens its own folder to everyone, but not the one above
        with _reaped(inner) as (started, stack):
            # Ray's processes read the environment. This one read it when Ray was imported.
            with (
                _setting(os.environ, QUIET | LOOPBACK | own),
                _setting(vars(ray_constants), {"ENABLE_RAY_CLUSTER": False}),
            ):
                _reread_authentication()
                with _starting("a private Ray did not start"):
                    head = Head(cpus, inner)
                    stack.callback(head.kill_all_processes, check_alive=False, wait=True)
                    _init(head.gcs_address, _temp_dir=inner)
            started()
            with _without_worker_logs():
                yield ray


def _place_for_sockets() -> str:
    for place in temporary_places():
        if len(os.fsencode(place)) <= LONGEST_PLACE:
            return place
    raise JobError(
        f"a private Ray needs a writable folder whose path has at most {LONGEST_PLACE} bytes, for "
        "its sockets",
        "mount one at /tmp",
        "name it in TMPDIR",
    )


def restore_home() -> None:
    """In a worker of a private Ray: credentials and caches live in the user's real home."""
    if REAL_HOME in os.environ:
        os.environ["HOME"] = os.environ[REAL_HOME]


def node_cpus(ray: Any) -> list[int]:
    """The CPUs of each living node that has any."""
    counts = (int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"])
    return [count for count in counts if count]


def free_cpus(ray: Any) -> list[int]:
    """Those of `node_cpus` that no other job holds, or all if there are none."""
    from ray._private.state import available_resources_per_node

    whole = free = node_cpus(ray)
    with suppress(ray.exceptions.RaySystemError):  # Ray Client does not tell
        for _ in range(10):  # a job that has just ended gives its CPUs back a moment later
            counts = (int(node.get("CPU", 0)) for node in available_resources_per_node().values())
            free = [count for count in counts if count]
            if sum(free) >= sum(whole):
                break
            time.sleep(0.1)
    return free or whole


def cause_of(error: BaseException) -> str:
    """One of Ray's errors in a line. Raises if it comes from software that a node lacks."""
    text = " ".join(str(error).split())
    if "No module named" in text:
        module = text.rpartition("No module named")[2].split()[0]
        raise JobError(
            f"a worker cannot import {module}",
            "install this version of re-dist on every node of the cluster",
            "send it with the job as jobs/submit.sh does",
            kind="installation",
        ) from None
    if "Worker unexpectedly exits" in text:
        return "its process was killed, perhaps for want of memory, or it crashed"
    if "temporarily unavailable" in text:
        return "the connection to it broke"
    for lead in ("Worker exit detail: ", "Traceback (most recent call last):"):
        if lead in text:
            return text.rpartition(lead)[2][-300:]
    return text.rpartition("The actor is dead because ")[2][:300]


@contextmanager
def _joined(address: str, seconds: float) -> Iterator[Any]:
    if "://" in address:
        raise BadSetting(
            f"the address of a cluster is HOST:6379 or auto, not {address.split('://')[0]}://…; "
            "from outside the cluster, send the job with `ray job submit`"
        )
    _require_listening(address, seconds)
    import ray

    try:
        with _starting(f"cannot join the Ray cluster at {address}"):
            _init(address)
        with _without_worker_logs():
            yield ray
    finally:
        ray.shutdown()  # disconnects; the cluster goes on


def _require_listening(address: str, seconds: float) -> None:
    """Ray would go on trying a dead address for many minutes."""
    host, _, port = address.rpartition(":")
    if address == "auto":
        return
    if not (host and port.isdecimal() and 0 < int(port) < 1 << 16):
        raise BadSetting(f"the address of a cluster is HOST:PORT or auto, not {address!r}")
    deadline = time.monotonic() + seconds
    while True:
        try:
            return socket.create_connection((host.strip("[]"), int(port)), seconds).close()
        except OSError as error:
            if time.monotonic() > deadline:
                raise JobError(f"cannot join the Ray cluster at {address}: {error}") from None
        time.sleep(0.5)


def _init(address: str, **options: Any) -> None:
    import ray
    from ray._private import ray_constants

    # Under `uv run`, Ray would upload the working folder and build its environment again.
    with (
        _setting(os.environ, QUIET),
        _setting(vars(ray_constants), {"RAY_ENABLE_UV_RUN_RUNTIME_ENV": False}),
    ):
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)


@contextmanager
def _starting(failure: str) -> Iterator[None]:
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    except Exception as error:
        raise JobError(f"{failure}: {error}") from error
    except SystemExit:  # from the handler of SIGTERM that Ray installs
        if callable(handler):
            handler(signal.SIGTERM, None)
        raise
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


@contextmanager
def _reaped(folder: str) -> Iterator[tuple[Callable[[], object], ExitStack]]:
    """End the Ray in `folder` after this block, be it hung or half started, or this be killed.

    Gives what to call once Ray has started, and a stack that unwinds once Ray has been killed.
    """
    import ray

    # -P keeps the script's folder off the path, where its modules could hide others.
    watcher = start_detached("-P", reaper.__file__, str(os.getpid()), folder)

    def started() -> None:
        with suppress(OSError):
            assert watcher.stdin is not None
            watcher.stdin.write(b".")

    stack = ExitStack()
    try:
        yield started, stack
    finally:
        processes = reaper.ray_processes(psutil.Process(), folder)
        try:
            ray.shutdown()  # disconnects
        finally:
            _reread_authentication()
            reaper.kill(processes)  # nothing of it is kept, so it needs no time to end
            stack.close()
            watcher.communicate()  # it also knows the orphans of a raylet that died early
            psutil.wait_procs(processes & set(psutil.Process().children()), timeout=1)


def has_tokens() -> bool:
    from ray import _raylet

    return hasattr(_raylet, "AuthenticationTokenLoader")


def _reread_authentication() -> None:
    """Ray remembers the first mode and token that it reads, and the next cluster has others."""
    from ray import _raylet

    if has_tokens():
        _raylet.Config.initialize("")  # type: ignore[attr-defined]
        _raylet.AuthenticationTokenLoader.instance().reset_cache()  # type: ignore[attr-defined]


@contextmanager
def _without_worker_logs() -> Iterator[None]:
    """Ray prints pages on stdout about a lost worker, of which the job says one line."""
    from ray._private import worker

    with _setting(vars(worker), {"_worker_logs_enabled": False}):
        yield


@contextmanager
def _setting(names: MutableMapping[str, Any], values: Mapping[str, Any]) -> Iterator[None]:
    before = {name: names[name] for name in values if name in names}
    names.update(values)
    try:
        yield
    finally:
        for name in values.keys() - before.keys():
            names.pop(name, None)
        names.update(before)
