"""A real Ray cluster on one Linux machine. Each node has its own network, processes and Ray folder.

It needs root, and a network namespace with nothing but loopback, such as `unshare --net` makes.
"""

import itertools
import json
import os
import secrets
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from re_dist.io.scratch import scratch_folder

HEAD = "10.77.0.1"
ADDRESS = f"{HEAD}:6379"
JOBS = "http://127.0.0.1:8265"
_BOOT = """
read -r _; folder=$1 ip=$2; shift 2
mount -t tmpfs none "$folder"
ip link set lo up; ip addr add "$ip/24" dev eth0; ip link set eth0 up
ray start --block --node-ip-address="$ip" --object-store-memory=200000000 "$@" & wait
"""


def wait_for(condition: Callable[[], Any], seconds: float, pause: float = 0.1) -> Any:
    """The first true answer of `condition`, or its last."""
    deadline = time.monotonic() + seconds
    while not (answer := condition()) and time.monotonic() < deadline:
        time.sleep(pause)
    return answer


def title(process: psutil.Process) -> str:
    """Its command line, which is empty once it has ended."""
    with suppress(psutil.Error):
        return " ".join(process.cmdline()).strip()
    return ""


def actors_below(process: psutil.Process) -> list[psutil.Process]:
    return [p for p in process.children(recursive=True) if title(p).startswith("ray::Actor")]


def ip(words: str) -> None:
    subprocess.run(["ip", *words.split()], check=True)


class Node:
    def __init__(
        self, number: int, address: str, folder: Path, environment: Mapping[str, str], *flags: str
    ) -> None:
        self.link, self.flags = f"host{number}", flags
        self.log = folder.with_name(f"{self.link}.log")
        log = os.open(self.log, os.O_WRONLY | os.O_CREAT)
        isolated = ["unshare", "--net", "--pid", "--mount-proc", "--fork", "--kill-child"]
        self._holder = subprocess.Popen(
            [*isolated, "bash", "-c", _BOOT, "boot", folder, address, *flags],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
        )
        os.close(log)
        self.process = psutil.Process(self._holder.pid)
        (self._init,) = wait_for(self.process.children, 30, 0.01)
        ip(f"link add {self.link} type veth peer name eth0 netns {self._init.pid}")
        ip(f"link set {self.link} master switch up")
        self._holder.stdin.close()

    @property
    def inside(self) -> list[str]:
        """What to put before a command to run it on this node."""
        return ["nsenter", f"--target={self._init.pid}", "--net", "--pid", "--mount", "--wd=."]

    def ray_processes(self) -> set[psutil.Process]:
        starts = [p for p in self._init.children() if "ray start" in title(p)]
        below = (p for start in starts for p in start.children(recursive=True))
        return {self.process, self._init, *starts, *below}

    def comes_up(self) -> bool:
        def ended() -> bool:
            return self._holder.poll() is not None

        started = wait_for(lambda: ended() or "will now block" in self.log.read_text(), 300)
        return started and not ended()

    def cut_off(self) -> None:
        ip(f"link set {self.link} nomaster")

    def kill(self) -> None:
        """The kernel ends all of a node's processes with its first."""
        with suppress(psutil.NoSuchProcess):
            self._init.kill()
        self._holder.wait()


class Hosts:
    def __init__(self, folder: Path, settings: Mapping[str, str]) -> None:
        (folder / "ray_bootstrap_config.yaml").write_text("{}")  # so that Ray asks no cloud
        (folder / "ray").mkdir()
        self._folder = folder / "ray"
        self._numbers = itertools.count(1)
        self.nodes: list[Node] = []
        self.environment = {
            **{name: text for name, text in os.environ.items() if not name.startswith("RAY_")},
            "HOME": str(folder),
            # The nodes run this environment's `ray` and `python`, even if it is not activated.
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_ENABLED": "0",
            "no_proxy": "*",
            "PYTHONUNBUFFERED": "1",
            **settings,
        }

    def add_head(self, *flags: str) -> None:
        self.nodes.append(
            self._start("--head", "--num-cpus=0", f"--temp-dir={self._folder}", *flags)
        )

    def add_worker(self) -> None:
        self.nodes.append(self._start(f"--address={ADDRESS}", "--num-cpus=1"))

    def settle(self) -> None:
        """Wait for all nodes. Ray gives one 30 s to start, which a busy machine may miss."""
        attempts: Counter[int] = Counter()
        # Every look begins at the head, which may have failed since, and which the others need.
        while node := next((node for node in self.nodes if not node.comes_up()), None):
            attempts[place := self.nodes.index(node)] += 1
            if attempts[place] == 4:
                sys.exit(f"Ray is not running on {node.link}:\n{node.log.read_text()}")
            node.kill()
            self.nodes[place] = self._start(*node.flags)

    def open_for_jobs(self, workers: int) -> None:
        """Start a head that takes `ray job submit`, and so many workers."""
        self.add_head("--dashboard-host=127.0.0.1")
        for _ in range(workers):
            self.settle()
            self.add_worker()
        self.settle()
        asking, silent = ("ray", "job", "list", f"--address={JOBS}"), subprocess.DEVNULL
        if not wait_for(lambda: self.on_head(*asking, stdout=silent).wait() == 0, 120):
            sys.exit(f"the head takes no jobs:\n{self.nodes[0].log.read_text()}")

    def on_head(self, *command: str | Path, **options: Any) -> subprocess.Popen[bytes]:
        inside = [*self.nodes[0].inside, *command]
        return subprocess.Popen(inside, env=self.environment, stderr=subprocess.STDOUT, **options)

    def _start(self, *flags: str) -> Node:
        number = next(self._numbers)
        address = HEAD if "--head" in flags else f"10.77.0.{1 + number}"
        return Node(number, address, self._folder, self.environment, *flags)


@contextmanager
def hosts(**settings: str) -> Iterator[Hosts]:
    """A switch with no way out, and nodes that all end with the block."""
    links = subprocess.run(["ip", "-o", "link", "show", "up"], capture_output=True, text=True)
    if links.stdout.count("\n") > 1:
        sys.exit("run this in a network namespace of its own: sudo unshare --net python -m ...")
    ip("link set lo up")
    ip("link add switch up type bridge")
    with scratch_folder("rd-", "/tmp") as folder:
        made = Hosts(folder, settings)
        try:
            yield made
        finally:
            for node in made.nodes:
                node.kill()
            ip("link delete switch")


def result(folder: Path) -> dict[str, bytes]:
    """The files of a finished job that must be the same however it ran."""
    names = json.loads((folder / "report.json").read_text())["files"]
    return {name: (folder / name).read_bytes() for name in names if not name.endswith(".png")}
