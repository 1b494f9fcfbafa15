"""Running a library's reader in another process, because a corrupt file can crash it."""

import atexit
import os
import pickle
import resource
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import IO, Any, TypeVar

from re_dist.common.heartbeat import waiting
from re_dist.errors import JobError

T = TypeVar("T")

CPU_SECONDS = 20
"""For one call, and one more for each 5 MB of the file. A reader that takes longer is in a loop."""

_BYTES_A_SECOND = 5 * 10**6
_START = "import sys; sys.path[:] = sys.argv[1:]; from {} import serve; serve()"
_lock = threading.Lock()
_helpers: dict[int, "subprocess.Popen[bytes]"] = {}
"""By the id of the process that started it, so that a forked one starts its own."""


def isolated(function: Callable[..., T], *arguments: Any, size: int) -> T:
    """`function(*arguments)`, on a file of `size` bytes. A crash becomes a ValueError."""
    request = (function, arguments, dict(os.environ), CPU_SECONDS + size // _BYTES_A_SECOND)
    with _lock, waiting():  # the helper's time and its requests are both limited
        helper = _helpers.get(os.getpid())
        if helper is None or helper.poll() is not None:
            helper = _helpers[os.getpid()] = _start()
        try:
            _send(request, helper.stdin)
            failed, result = pickle.load(helper.stdout)  # type: ignore[arg-type]
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            _stop()
            if helper.returncode == -signal.SIGKILL or helper.returncode >= 0:
                raise JobError(
                    "the process that reads the file was killed, or could not start",
                    kind="internal",
                ) from None
            endless = helper.returncode == -signal.SIGPROF
            raise ValueError(
                "its reader never ends" if endless else "it crashes its reader"
            ) from None
        except BaseException:
            helper.kill()
            _stop()
            raise
    if failed:
        raise result
    return result


def serve() -> None:
    """Answer the parent's requests until it closes the pipe, as it does however it ends."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    requests = os.fdopen(0, "rb")
    while requests.peek(1):
        function, arguments, environment, seconds = pickle.load(requests)
        os.environ.clear()
        os.environ.update(environment)
        signal.setitimer(signal.ITIMER_PROF, seconds)
        try:
            _send((False, function(*arguments)), replies)
        except Exception as error:
            _send((True, error), replies)


def _start() -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-c", _START.format(__name__), *sys.path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )


@atexit.register
def _stop() -> None:
    if helper := _helpers.pop(os.getpid(), None):
        helper.communicate()


def _send(message: Any, pipe: IO[bytes] | None) -> None:
    assert pipe is not None
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()
