"""The process that forks the simulation's workers, and what a worker does. Only this runs re-dist.

It takes the number of a connection. A worker runs one job after another until it is killed.
"""

import errno
import gc
import inspect
import io
import os
import pkgutil
import signal
import sys
import tempfile
import threading
import traceback
import warnings
from contextlib import redirect_stderr, redirect_stdout, suppress
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener
from urllib.request import Request as HttpRequest

import faiss
import pyarrow as pa

import re_dist
from harness import plain_faiss
from harness.simulation.dictionary import MOST_ROWS, ORIGIN, Outcome, rows_found, table_of
from harness.simulation.gate import Request
from re_dist.cli.main import main
from re_dist.io import locks

_WRITES = {"os.rename": 1, "os.link": 1, "os.remove": 0, "os.mkdir": 0, "os.rmdir": 0}
"""The audit events that change a disk, and which of their arguments is the path."""
_UNAUDITED = (os, "stat"), (pa, "OSFile"), (pa, "memory_map"), (faiss, "read_index")


def index(source, folder, **options):
    re_dist.build_index(source, folder, id_column="id", threads=1, **options)


def remove(ids, folder, **options):
    re_dist.remove_from_index(folder, ids, threads=1, **options)


def read(folder):
    return rows_found(*re_dist.open_index(folder).search(ORIGIN, MOST_ROWS, nprobe=MOST_ROWS))


def read_plain(folder):
    with tempfile.TemporaryDirectory() as copies:
        fetch = plain_faiss.downloading(_download, folder, copies) if "://" in folder else None
        opened = plain_faiss.open_version(fetch or plain_faiss.on_disk(folder))
        return rows_found(*plain_faiss.search(*opened, ORIGIN, MOST_ROWS))


def check(folder):
    with redirect_stdout(io.StringIO()), redirect_stderr(said := io.StringIO()):
        if main(["inspect", folder, "--check"]):
            raise re_dist.InputError(said.getvalue())


def adds_and_removes_at_once():
    return "remove" in inspect.signature(re_dist.build_index).parameters


def _download(uri):
    """The server checks no signature, and the key tells the proxy whose request this is."""
    scope = f"{os.environ['AWS_ACCESS_KEY_ID']}/20260101/us-east-1/s3/aws4_request"
    login = {"Authorization": f"AWS4-HMAC-SHA256 Credential={scope}"}
    request = HttpRequest(f"{os.environ['AWS_ENDPOINT_URL']}/{uri[5:]}", headers=login)
    try:
        return build_opener(ProxyHandler({})).open(request).read()
    except HTTPError:
        raise FileNotFoundError(uri) from None


def _ask_before_disk_calls(connection, root):
    turn = threading.Lock()

    def ask(action, path, writes, relative=False):
        if not isinstance(path, str | bytes | os.PathLike):
            return
        if (path := os.fsdecode(path)).startswith(root) or relative:
            with turn:
                connection.send(Request(action, path.removeprefix(root), writes))
                if connection.recv():
                    raise OSError(errno.EIO, os.strerror(errno.EIO), path)

    def audit(event, arguments):
        if event == "open":
            ask(event, arguments[0], bool(arguments[2] & (os.O_WRONLY | os.O_RDWR)))
        elif event in _WRITES:
            ask(event, arguments[_WRITES[event]], True, relative=arguments[-1] != -1)

    def asking(name, function, path, *arguments, **options):
        ask(name, path, False)
        return function(path, *arguments, **options)

    sys.addaudithook(audit)
    for module, name in _UNAUDITED:
        setattr(module, name, partial(asking, name, getattr(module, name)))


def _work(connection, key, root):
    os.environ["AWS_ACCESS_KEY_ID"] = key
    _ask_before_disk_calls(connection, root)
    while True:
        name, arguments, options = connection.recv()
        try:
            function = pkgutil.resolve_name(name) if ":" in name else globals()[name]
            outcome = Outcome(function(*arguments, **options))
        except (re_dist.InputError, re_dist.JobError, OSError) as error:
            outcome = Outcome(error=str(error))
        except Exception:
            outcome = Outcome(error=traceback.format_exc(-4), crashed=True)
        connection.send(outcome)


def _warm_up():
    """Load here, once, what each worker would otherwise load for itself."""
    with tempfile.TemporaryDirectory() as home:
        with open(source := f"{home}/rows.parquet", "wb") as file:
            file.write(table_of([(f"row-{value}", value) for value in range(1, 30)]))
        index(source, folder := f"{home}/index", factory="IVF2,Flat", preset="fast", steps=0)
        index(source, folder, add_to=folder, replace=True)
        remove(["row-1"], folder)
        check(folder)
        read(folder)
    gc.freeze()


def serve(connection):
    """Fork a worker for each (key, root) that arrives, and kill the one of each process id."""
    warnings.simplefilter("ignore")
    # A rival runs only while the holder is stopped, so every lease that it finds has lapsed.
    locks.LEASE_SECONDS, locks.BEAT_SECONDS = 0, 3600
    _warm_up()
    workers = set()
    try:
        while True:
            if isinstance(asked := connection.recv(), int):
                os.kill(asked, signal.SIGKILL)
                workers.remove(asked)
                connection.send(os.waitpid(asked, 0))
                continue
            with Connection(recv_handle(connection)) as own:
                if not (pid := os.fork()):
                    try:
                        connection.close()
                        _work(own, *asked)
                    finally:
                        os._exit(1)
            workers.add(pid)
            connection.send(pid)
    finally:
        for pid in workers:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


if __name__ == "__main__":
    with suppress(EOFError):
        serve(Connection(int(sys.argv[1])))
