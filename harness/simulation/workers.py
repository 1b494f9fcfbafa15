"""The simulation's side of its worker processes, and the disk and the S3 server that they use."""

import os
import queue
import re
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import Pipe
from multiprocessing.reduction import send_handle
from pathlib import Path

from harness.servers import Disk, s3_server
from harness.simulation.dictionary import Outcome
from harness.simulation.gate import DROP, LOSE, REFUSE, Gate, Plan, Request

HERE = Path(__file__).resolve().parents[2]
SILENT_SECONDS = 120
_AT_THE_PROXY = {LOSE: "cut", DROP: "upload", REFUSE: (400, "InvalidRequest", "refused on purpose")}
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


class Worker:
    def __init__(self, pid, connection):
        self.pid, self.gate, self._connection = pid, Gate(), connection
        threading.Thread(target=self._listen, daemon=True).start()

    def start(self, plan, name, *arguments, **options):
        """Call a function of `worker.py`, or "module:name".

        Gives the `Request` at which it stops, or its `Outcome`.
        """
        self.gate.plan, self.gate.passed = plan, 0
        self._connection.send((name, arguments, options))
        return self._event()

    def go_on(self, plan):
        self.gate.open(plan)
        return self._event()

    def _event(self):
        try:
            return self.gate.events.get(timeout=SILENT_SECONDS)
        except queue.Empty:
            raise TimeoutError(f"worker {self.pid} hangs") from None

    def _listen(self):
        with self._connection, suppress(EOFError, OSError):
            while True:
                if isinstance(message := self._connection.recv(), Outcome):
                    self.gate.events.put(message)
                    continue
                with self.gate.passing(message) as fault:
                    self._connection.send(fault)
        self.gate.events.put(Outcome(error="the process died", crashed=True))


class Workers(ExitStack):
    """Processes that run the re-dist of `checkout`, within a `with` block, on `storages`."""

    def __init__(self, checkout=HERE):
        super().__init__()
        self._checkout, self._idle, self._by_key = checkout, [], {}

    def __enter__(self):
        home = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._root, scratch = home / "disk", home / "scratch"
        self._root.mkdir()
        scratch.mkdir()
        self.storages = {"disk": Disk(self._root), "s3": self.enter_context(s3_server())}
        self.storages["s3"].proxy.gate = self._passing
        paths = {"PYTHONPATH": f"{self._checkout}{os.pathsep}{HERE}", "TMPDIR": str(scratch)}
        self._forker, theirs = Pipe()
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "harness.simulation.worker", str(theirs.fileno())],
                env=os.environ | _ONE_THREAD | paths,
                pass_fds=[theirs.fileno()],
                stdout=subprocess.DEVNULL,  # FAISS prints when it opens lists on disk
            )
        self.callback(process.wait)
        self.callback(self._forker.close)
        return self

    def take(self):
        if self._idle:
            return self._idle.pop()
        key, (ours, theirs) = f"WORKER{len(self._by_key)}X", Pipe()
        with theirs:
            self._forker.send((key, str(self._root)))
            send_handle(self._forker, theirs.fileno(), None)
        self._by_key[key] = Worker(self._forker.recv(), ours)
        return self._by_key[key]

    def give_back(self, worker):
        self._idle.append(worker)

    def kill(self, worker, arrives=False):
        """Kill a stopped worker. On a store, the request that it had sent `arrives` or does not."""
        self._forker.send(worker.pid)
        self._forker.recv()
        worker.gate.close(arrives)

    def call(self, name, *arguments, **options):
        """The `Outcome` of a job that nothing disturbs. `requests` then counts its requests."""
        outcome = (worker := self.take()).start(Plan(), name, *arguments, **options)
        self.requests = worker.gate.passed
        if not outcome.crashed:
            self.give_back(worker)
        return outcome

    @contextmanager
    def _passing(self, method, path, headers):
        """Each worker signs with a key of its own."""
        key = re.search(r"WORKER\d+X", f"{headers.get('Authorization')} {path}")[0]
        if path.endswith("?delete"):
            path = "?delete"  # its keys are in the body
        with self._by_key[key].gate.passing(Request(method, path, method not in "GET HEAD")) as met:
            yield _AT_THE_PROXY.get(met)
