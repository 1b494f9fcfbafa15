"""Seeded faults in small jobs on a real cluster and store. Each must end as if undisturbed."""

import argparse
import ctypes
import itertools
import json
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks.support.hosts import ADDRESS, Hosts, actors_below, hosts, result, title, wait_for
from benchmarks.support.minio import minio
from benchmarks.support.store_faults import STORE_FAULTS, Store
from benchmarks.support.vectors import print_table
from re_dist.io.scratch import scratch_folder

FAULTS = ("actor killed", "actor stopped", "node lost", "driver killed", "private driver killed")
MOMENTS = ("start-up", "writing", "working")
COMMANDS = ("kmeans", "opq", "rq", "encode", "index", "index in shards")
ON_RAY = ["--threads", "1", "--worker-timeout", "6", "--workers"]
SHORT = ["--steps", "3", "--preset", "fast", "--nearest-codes"]
QUICK_HEALTH_CHECKS = {
    "RAY_health_check_period_ms": "1000",
    "RAY_health_check_failure_threshold": "3",
}
PR_SET_CHILD_SUBREAPER = 36


@dataclass
class Case:
    """A command, with the result and the tripwire's events of its undisturbed run."""

    words: list[str]
    result: dict[str, bytes]
    events: list[str]


def prepare(folder: Path) -> dict[str, Case]:
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200_000, 16)) @ rng.normal(size=(16, 16))
    few, many = str(folder / "few.npy"), str(folder / "many.npy")
    if not os.path.exists(many):
        np.save(few, rows[:40_000].astype(np.float32))
        np.save(many, rows.astype(np.float32))
    commands = {
        "kmeans": [few, "-k", "100", "--steps", "9", "--max-iter", "2"],
        "opq": [few, "-m", "4", "--bits", "6", "--steps", "6", "--max-iter", "2"],
        "rq": [few, "-m", "2", "--bits", "5", "--steps", "4", "--max-iter", "2"],
        "encode": [str(folder / "opq"), many],
        "index": [many, "--train", few, "--factory", "OPQ4,IVF32,PQ4", *SHORT],
    }
    commands["index in shards"] = [*commands["index"], "--shards", "3"]
    cases = {}
    for name, words in commands.items():
        job = [
            sys.executable,
            "-m",
            "benchmarks.support.tripwire",
            name.split()[0],
            *words,
            "--resume",
        ]
        if not (log := folder / f"{name}.log").exists():
            whole = [*job, "-q", "-o", folder / name]
            log.write_bytes(subprocess.check_output(whole, input=b""))
        events = [x for x in log.read_text().splitlines() if x in ("file", "rows", "part")]
        cases[name] = Case(job, result(folder / name), events)
    return cases


def drawn(seed: int) -> tuple[str, str]:
    """A fault and a command. Any 60 seeds from a multiple of 60 cover each pair once."""
    pairs = list(itertools.product(COMMANDS, (*FAULTS, *STORE_FAULTS)))
    command, fault = pairs[seed * 7 % len(pairs)]
    return fault, command


class Trial:
    """One seed."""

    def __init__(self, seed: int, cluster: Hosts, cases: dict[str, Case], folder: Path) -> None:
        self.fault, self.command = drawn(seed)
        self.seed, self.moment = seed, MOMENTS[(seed + seed // 60) % len(MOMENTS)]
        self.rng, self.cluster, self.case = random.Random(seed), cluster, cases[self.command]
        self.output, self.log = folder / f"seed-{seed}", folder / "log"
        self.private = self.fault.startswith("private")

    def run(self, temporary: Path, before: set[psutil.Process]) -> dict[str, object]:
        self.log.write_text("")
        driver = self.launch(2, temporary)
        struck = self.follow(driver)
        status = driver.wait()
        if "driver" in self.fault:
            workers = 0 if self.private else self.rng.choice([0, 1, 2])
            resumed = self.launch(workers, temporary)
            resumed.communicate("")
            status = resumed.returncode
        same = status == 0 and result(self.output) == self.case.result
        wait_for(lambda: not self.left(temporary, before), 30, 0.3)
        left = self.left(temporary, before)
        if status == 0:
            files = {p.relative_to(self.output).as_posix() for p in self.output.rglob("*")}
            left += files - {*self.case.result, "report.json", "convergence.png"}
        said = self.log.read_text()
        odd = [
            x for x in said.splitlines() if not x.startswith((self.command.split()[0], "re-dist:"))
        ]
        if left or odd or not same:
            print(said, f"exit code {status}", left, file=sys.stderr)
        facts = {"fault": self.fault, "moment": self.moment, "command": self.command}
        return facts | {"struck": struck, "noticed": "lost" in said, "same": same, "left": left}

    def run_on(
        self, store: Store, temporary: Path, before: set[psutil.Process]
    ) -> dict[str, object]:
        struck, found, left = store.trial(self.fault, self.case.words, self.seed, temporary)
        wait_for(lambda: not self.left(temporary, before), 30, 0.3)
        facts = {"fault": self.fault, "command": self.command, "struck": struck}
        same = found == self.case.result
        return facts | {"same": same, "left": left + self.left(temporary, before)}

    def launch(self, workers: int, temporary: Path) -> subprocess.Popen[str]:
        joins = workers and not self.private
        words = [*self.case.words, "-o", str(self.output)]
        words += [*ON_RAY, str(workers)] * bool(workers) + ["--address", ADDRESS] * bool(joins)
        with self.log.open("a") as log:
            return subprocess.Popen(
                self.cluster.nodes[0].inside * bool(joins) + words,
                env=self.cluster.environment | {"TMPDIR": str(temporary)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            )

    def follow(self, driver: subprocess.Popen[str]) -> bool:
        """Let the job through its writes, and strike at the chosen one. Say if that hit."""
        # The first write comes before Ray starts, and publishing's after the workers have gone.
        events = self.case.events
        working = max(i for i, event in enumerate(events) if event != "file")
        last = len(events) if "driver" in self.fault else working
        chosen = 0 if self.moment == "start-up" else self.rng.randrange(1, max(2, last))
        struck = False
        for count, event in enumerate(driver.stdout):
            held = count == chosen and self.moment == "writing" and event == "file\n"
            if held:
                struck = self.strike(driver)
            with suppress(BrokenPipeError):
                os.write(driver.stdin.fileno(), b"\n")
            if count == chosen and not held:
                if self.moment == "start-up" and "actor" in self.fault:
                    wait_for(self.actors, 120, 0.05)
                    time.sleep(self.rng.uniform(0, 0.3))
                else:
                    longest = {"start-up": 5.0, "writing": 0.005, "working": 0.05}[self.moment]
                    time.sleep(self.rng.uniform(0, longest))
                struck = self.strike(driver)
        return struck

    def actors(self) -> list[psutil.Process]:
        return actors_below(psutil.Process())

    def strike(self, driver: subprocess.Popen[str]) -> bool:
        if self.fault == "node lost":
            self.cluster.nodes.pop(self.rng.choice([1, 2])).kill()
            self.cluster.add_worker()
            return True
        with suppress(psutil.NoSuchProcess, IndexError):
            if "actor" in self.fault:
                number = signal.SIGKILL if self.fault == "actor killed" else signal.SIGSTOP
                self.rng.choice(self.actors()).send_signal(number)
            else:
                process = psutil.Process(driver.pid)
                (process if self.private else process.children()[0]).kill()
            return True
        return False

    def left(self, temporary: Path, before: set[psutil.Process]) -> list[str]:
        """Actors, temporary files, and processes that are not the cluster's own."""
        own = set().union(*(node.ray_processes() for node in self.cluster.nodes))
        others = set(psutil.Process().children(recursive=True)) - own - before
        titles = [title(process)[:80] for process in (*others, *self.actors())]
        return [text for text in titles if text] + os.listdir(temporary)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 100), metavar=("FIRST", "END"))
    parser.add_argument("--keep", type=Path, help="a folder that runs of other seeds add to")
    args = parser.parse_args()
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # orphans stay in sight
    with (
        scratch_folder() as folder,
        scratch_folder("", "/tmp") as temporary,  # short, so that a private Ray uses it too
        hosts(**QUICK_HEALTH_CHECKS) as cluster,
        minio() as server,
    ):
        before = set(psutil.Process().children())
        cluster.add_head("--include-dashboard=false")
        (kept := args.keep or folder).mkdir(exist_ok=True)
        cases = prepare(kept := kept.resolve())
        store = Store(server, kept, [*kept.glob("*.npy"), *(kept / "opq").iterdir()])
        for _ in range(2):
            cluster.settle()
            cluster.add_worker()
        for seed in range(*args.seeds):
            cluster.settle()
            began = time.monotonic()
            trial = Trial(seed, cluster, cases, folder)
            run = trial.run if trial.fault in FAULTS else partial(trial.run_on, store)
            facts = run(temporary, before)
            print(seed, facts, f"{time.monotonic() - began:.0f} s", file=sys.stderr)
            (kept / f"seed-{seed}.json").write_text(json.dumps(facts))
        trials = [json.loads(file.read_text()) for file in kept.glob("seed-*.json")]
    print_table(["fault", "runs", "struck", "same bytes", "nothing left"], summary(trials))
    sys.exit(not all(trial["same"] and not trial["left"] for trial in trials))


def summary(trials: list[dict[str, object]]) -> list[list[object]]:
    lines = []
    for name in (*FAULTS, *STORE_FAULTS, "all"):
        some = [trial for trial in trials if name in (trial["fault"], "all")]
        counts = (sum(bool(trial[key]) for trial in some) for key in ("struck", "same"))
        lines.append([name, len(some), *counts, sum(not trial["left"] for trial in some)])
    return lines


if __name__ == "__main__":
    main()
