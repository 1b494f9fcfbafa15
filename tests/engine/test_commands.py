"""The real commands give the bytes of an undisturbed process, wherever and however they run."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from unittest import mock

import numpy as np
import pytest

from re_dist.cli.main import main
from re_dist.core.sharded import BLOCK
from re_dist.engine import shard
from re_dist.engine.checkpoints import Checkpoints
from re_dist.io.storage import Location

EAGER = (
    "import sys; from re_dist.engine import job; from re_dist.cli.main import main;"
    "job.LEAST_SECONDS = job.WORK_PER_CHECKPOINT = 0; sys.exit(main())"
)
KMEANS = ["kmeans", "-k", "40", "--steps", "80", "--max-iter", "2"]
ON_RAY = ["--threads", "1", "--workers"]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    rng, file = np.random.default_rng(0), tmp_path_factory.mktemp("data") / "rows.npy"
    np.save(file, (rng.normal(size=(3 * BLOCK + 5, 16)) @ rng.normal(size=(16, 16))).astype("f4"))
    return file


def run(*words):
    assert main(list(map(str, words))) == 0


def result(folder):
    """The files of a result, and the errors in its report."""
    folder = Location.parse(folder)
    report = json.loads((folder / "report.json").read_bytes())
    assert [file.name for file in folder.list()] == sorted(
        [*report["files"], "_manifest.json", "report.json"]
    )
    files = {name: (folder / name).read_bytes() for name in report["files"]}
    files.pop("convergence.png", None)
    return files, report["error"], [step["error"] for step in report.get("history", [])]


@pytest.fixture(scope="module")
def model(data):
    run(*KMEANS, data, "-o", data.parent / "model")
    return data.parent / "model"


@pytest.mark.parametrize(
    ("number", "code", "workers"),
    [(signal.SIGKILL, -9, 3), (signal.SIGTERM, 143, 1), (signal.SIGINT, 130, None)],
)
def test_a_stopped_driver_resumes_on_other_workers(
    number, code, workers, data, model, tmp_path, ray_address, capsys
):
    words = [*KMEANS, data, "-o", tmp_path, "--resume"]
    driver = subprocess.Popen(
        [sys.executable, "-c", EAGER, *words, *ON_RAY, "2", "--address", ray_address],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # as on a terminal
    )
    try:
        deadline = time.monotonic() + 300
        while not any(tmp_path.glob(".re-dist/*/checkpoints/kmeans-0/0000000[1-9]?")):
            assert driver.poll() is None, driver.stderr.read()
            assert time.monotonic() < deadline
            time.sleep(0.01)
        driver.send_signal(number)
        said = driver.communicate(timeout=60)[1]
    finally:
        driver.kill()
    assert driver.returncode == code
    assert all(line.startswith(("kmeans: ", "re-dist: ")) for line in said.splitlines()), said
    run(*words, *([*ON_RAY, workers] if workers else []))
    assert "going on from step" in capsys.readouterr().err
    assert result(tmp_path) == result(model)


def test_sigterm_during_a_wait_for_workers_is_not_taken_for_ctrl_c(data, tmp_path, ray_address):
    def wait(*_):
        import ray

        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGTERM)).start()
        ray.wait([ray.remote(num_cpus=99)(lambda: 0).remote()], timeout=60)

    with mock.patch("re_dist.engine.ray.group.WorkerGroup.start", wait):
        assert main([*KMEANS, str(data), "-o", str(tmp_path / "out"), *ON_RAY, "1"]) == 143
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        ["kmeans", "-k", "40", "--steps", "9", "--max-iter", "2"],
        ["kmeans", "-k", "5", "--steps", "3", "--pure", "--max-iter", "2"],
        ["opq", "-m", "4", "--bits", "4", "--steps", "4"],
    ],
    ids=" ".join,
)
def test_streamed_rows_and_a_stop_at_every_checkpoint_change_nothing(
    command, data, tmp_path, monkeypatch, every_step
):
    run(*command, data, "-o", tmp_path / "whole")
    save, begin = Checkpoints.save, shard.Shard.__init__

    def save_and_stop(self, stage, *rest):
        save(self, stage, *rest)
        if stage != "job":
            raise KeyboardInterrupt

    def cramped(self, rows, start, stop, room, *more):
        begin(self, rows, start, stop, BLOCK * shard.row_bytes(rows), *more)

    monkeypatch.setattr(Checkpoints, "save", save_and_stop)
    monkeypatch.setattr(shard.Shard, "__init__", cramped)
    words = [*command, str(data), "-o", str(tmp_path / "stopped"), "--resume"]
    stops = next(count for count in range(50) if main(words) != 130)
    assert stops > 6
    assert result(tmp_path / "stopped") == result(tmp_path / "whole")
