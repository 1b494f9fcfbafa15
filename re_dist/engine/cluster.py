"""Getting a Ray: the one already running, a named cluster, or a private one on loopback."""

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from re_dist.engine.resources import Resources, available_cores
from re_dist.errors import JobError

# Ray reads these when it is imported, and its processes inherit them.
QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
REAL_HOME = "RE_DIST_REAL_HOME"

# Removes the private Ray's folder when its parent's end of the pipe closes, even by SIGKILL.
_JANITOR = """
import shutil, sys, time
killed = sys.stdin.read() != "done"
for _ in range(6 if killed else 1):
    time.sleep(0.5 * killed)
    shutil.rmtree(sys.argv[1], ignore_errors=True)
"""


@contextmanager
def connect(resources: Resources) -> Iterator[Any]:
    """Yield the `ray` module, connected. A Ray that the caller started is left running."""
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        yield sys.modules["ray"]
    elif resources.cluster:
        with _joined(resources.cluster) as ray:
            yield ray
    else:
        workers = resources.workers or 1
        with private_ray(max(available_cores(), workers * (resources.threads or 1))) as ray:
            yield ray


@contextmanager
def private_ray(cpus: int) -> Iterator[Any]:
    """A Ray of this process's own that listens and connects on loopback only."""
    # Ray's socket paths lie below this folder, and may be about a hundred bytes long.
    short = len(tempfile.gettempdir()) <= 16
    folder = tempfile.mkdtemp(prefix="rd-", dir=None if short else "/tmp")
    janitor = subprocess.Popen(
        [sys.executable, "-S", "-c", _JANITOR, folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        # With this file in its home, Ray does not ask the cloud's metadata service where it is.
        Path(folder, "ray_bootstrap_config.yaml").write_text("{}")
        home = {"HOME": folder, REAL_HOME: str(Path.home())}
        if "PYTHONUSERBASE" not in os.environ:
            import site

            home["PYTHONUSERBASE"] = site.getuserbase()
        with _environment(QUIET | LOOPBACK | home):
            import ray

            _start(
                ray,
                "a private Ray did not start",
                address="local",
                num_cpus=cpus,
                num_gpus=0,
                include_dashboard=False,
                _node_ip_address="127.0.0.1",
                _temp_dir=folder,
            )
        try:
            yield ray
        finally:
            ray.shutdown()
    finally:
        janitor.communicate(b"done")


def restore_home() -> None:
    """In a worker of a private Ray: credentials and caches live in the user's real home."""
    if REAL_HOME in os.environ:
        os.environ["HOME"] = os.environ[REAL_HOME]


@contextmanager
def _joined(address: str) -> Iterator[Any]:
    with _environment(QUIET):
        import ray

        _start(ray, f"cannot join the Ray cluster at {address}", address=address)
    try:
        yield ray
    finally:
        ray.shutdown()  # disconnects; the cluster goes on


def _start(ray: Any, failure: str, **options: Any) -> None:
    import signal
    import threading

    handler = signal.getsignal(signal.SIGTERM)
    try:
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)
    except BaseException as error:
        ray.shutdown()
        if isinstance(error, Exception):
            raise JobError(f"{failure}: {error}") from error
        raise
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)  # Ray installs one of its own


@contextmanager
def _environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
