"""Starting, joining and sharing a Ray."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import textwrap
import threading
import time
from contextlib import nullcontext
from unittest import mock

import numpy as np
import psutil
import pytest

import re_dist
from re_dist.common.threads import each
from re_dist.engine.batch import run_batch
from re_dist.engine.job import open_job
from re_dist.engine.machine import available_cores
from re_dist.engine.ray.cluster import _joined, _place_for_sockets, connect, private_ray
from re_dist.engine.resources import Resources, parse_size
from re_dist.errors import InputError, JobError

PRIVATE = """
    import contextlib, json, os, sys, psutil
    import ray  # first, as a user's script may
    from re_dist.engine.job import open_job
    from re_dist.engine.resources import Resources
    from re_dist.io.inputs import open_rows

    before = dict(os.environ)
    for last in (False, True):
        with open_job(Resources(workers=1, threads=1)) as job:
            look = lambda *_: {"home": os.environ["HOME"], "niceness": os.nice(0)}
            (facts,) = job.map(look, open_rows([[1.0]]), [slice(0, 1)])
            family = [psutil.Process(), *psutil.Process().children(recursive=True)]
            ends, facts["commands"] = [], []
            for member in family:
                with contextlib.suppress(psutil.NoSuchProcess):  # some of Ray's live for a moment
                    ends += [e for c in member.net_connections() for e in (c.laddr, c.raddr)]
                    facts["commands"] += [os.path.basename(word) for word in member.cmdline()]
            (name,) = (name for name in os.listdir(os.environ["TMPDIR"]) if name.startswith("rd-"))
            facts["mode"] = os.stat(f"{os.environ['TMPDIR']}/{name}").st_mode & 0o777
            facts |= {"hosts": [end.ip for end in ends if end], "pids": [p.pid for p in family]}
            if last:
                print(json.dumps(facts), flush=True)
                os.kill(os.getpid(), 9)
        assert not psutil.Process().children(recursive=True)
        assert os.environ["HOME"] == before["HOME"] and "RAY_AUTH_TOKEN" not in os.environ
        assert os.environ.pop("RAY_AUTH_MODE") == "disabled"
"""
CLIENT = """
    import sys, numpy, ray, re_dist
    from re_dist.engine.ray.cluster import _require_listening

    rows = numpy.random.default_rng(0).random((9000, 4), "f")
    model = re_dist.KMeans(4, steps=2, max_iter=1, threads=1, random_state=0)
    here = model.fit(rows).cluster_centers_
    _require_listening(f"127.0.0.1:{sys.argv[1]}", 120)
    ray.init(f"ray://127.0.0.1:{sys.argv[1]}")
    assert (model.set_params(workers=2).fit(rows).cluster_centers_ == here).all()
    assert ray.is_initialized()
"""
LOOPBACK = {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


def running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_private_ray_is_silent_stays_on_loopback_and_leaves_nothing():
    """Twice in one process: the first is shut down, and the second loses its driver.

    For the first, the user has turned off the tokens of their own clusters.
    """
    environment = {name: text for name, text in os.environ.items() if not name.startswith("RAY_")}
    with tempfile.TemporaryDirectory(prefix="", dir="/tmp") as short:
        done = subprocess.run(
            [sys.executable, "-c", textwrap.dedent(PRIVATE)],
            env=environment | {"TMPDIR": short, "RAY_AUTH_MODE": "disabled"},
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert (done.returncode, done.stderr) == (-9, ""), done.stderr
        facts = json.loads(done.stdout)
        deadline = time.monotonic() + 30
        while any(map(running, facts["pids"])):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        assert os.listdir(short) == []
    assert facts["mode"] == 0o700
    assert "gcs_server" in facts["commands"]
    assert not {"monitor.py", "log_monitor.py", "dashboard.py"} & set(facts["commands"])
    assert facts["hosts"]
    assert set(facts["hosts"]) <= LOOPBACK
    assert facts["home"] == os.environ["HOME"]
    assert facts["niceness"] == os.nice(0)


def test_a_ray_without_tokens_may_only_join_a_cluster(monkeypatch):
    import ray

    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.delattr(ray._raylet, "AuthenticationTokenLoader", raising=False)
    monkeypatch.setattr("re_dist.engine.ray.cluster.private_ray", mock.Mock(side_effect=KeyError))
    monkeypatch.setattr("re_dist.engine.ray.cluster._joined", lambda *_: nullcontext("joined"))
    with pytest.raises(InputError, match=r"Ray 2\.52 or later.*`address`"):
        connect(Resources(workers=2)).__enter__()
    with connect(Resources(address="auto")) as cluster:
        assert cluster == "joined"


@pytest.mark.parametrize(("cause", "attempts"), [("The node timed out", 3), ("No such file", 1)])
def test_a_private_ray_is_tried_again_only_if_it_was_slow(cause, attempts, monkeypatch):
    fails = mock.Mock(side_effect=JobError(cause))
    monkeypatch.setattr("re_dist.engine.ray.cluster._private", fails)
    with pytest.raises(JobError, match=cause):
        private_ray(1).__enter__()
    assert fails.call_count == attempts


def test_the_tests_own_ray_stays_on_loopback(ray_address):
    family = psutil.Process().children(recursive=True)
    hosts = set()
    for process in filter(lambda process: running(process.pid), family):
        try:
            hosts |= {
                end.ip for c in process.net_connections() for end in (c.laddr, c.raddr) if end
            }
        except psutil.NoSuchProcess:
            continue
    assert hosts
    assert hosts <= LOOPBACK


def test_a_caller_that_is_connected_through_ray_client_gets_the_same_bytes(ray_address):
    """Ray Client takes fewer options than Ray does, and its caller is on no node."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    serve = f"-m ray.util.client.server --mode=legacy --host=127.0.0.1 --port={port}"
    with subprocess.Popen([sys.executable, *serve.split(), f"--address={ray_address}"]) as server:
        try:
            script = textwrap.dedent(CLIENT)
            subprocess.run([sys.executable, "-c", script, str(port)], check=True, timeout=300)
        finally:
            server.kill()


def test_rays_sockets_go_to_a_short_folder_that_can_be_written(monkeypatch):
    places = "re_dist.engine.ray.cluster.temporary_places"
    monkeypatch.setattr(places, lambda: ["/mounted/under/a/long/name", "/dev/shm"])
    assert _place_for_sockets() == "/dev/shm"
    monkeypatch.setattr(places, lambda: ["/mounted/under/a/long/name"])
    with pytest.raises(JobError, match="mount one at /tmp, or name it in TMPDIR"):
        _place_for_sockets()


def test_a_cluster_that_is_too_small_says_so(cluster):
    message = "has 4 CPUs, and started 0 of 1 workers of 5 CPU each within 1 s"
    with pytest.raises(JobError, match=message):
        open_job(Resources(workers=1, threads=5, worker_timeout=1)).__enter__()
    with pytest.raises(JobError, match="no node of the cluster has 5 CPUs"):
        list(run_batch(abs, [1], Resources(workers=1, threads=5, worker_timeout=1)))


def test_nodes_without_the_package_are_named_at_once(cluster, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text(
        "class Actor:\n    def heartbeat(self): ...\ndef work(item): ..."
    )
    monkeypatch.syspath_prepend(tmp_path)
    import only_here

    monkeypatch.setattr("re_dist.engine.ray.handle.Actor", only_here.Actor)
    monkeypatch.setattr(only_here.Actor, "__init__", lambda self, *_: None)
    message = "cannot import 'only_here'; install this version of re-dist on every node"
    with pytest.raises(JobError, match=message):
        open_job(Resources(workers=1, threads=1)).__enter__()
    with pytest.raises(JobError, match=message):
        list(run_batch(only_here.work, [1], Resources(workers=1)))


def test_workers_of_another_version_are_refused(cluster, monkeypatch):
    monkeypatch.setattr("re_dist.engine.ray.handle.__version__", "99")
    with pytest.raises(JobError, match=r"a worker has re-dist .*, and the driver has 99"):
        open_job(Resources(workers=1, threads=1)).__enter__()


def test_an_address_that_cannot_be_joined_is_refused_quickly():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(JobError, match=f"cannot join the Ray cluster at {address}"):
            _joined(address, 0.1).__enter__()
        with pytest.raises(InputError, match="ray job submit"):
            _joined(f"http://{address}", 0.1).__enter__()
    with pytest.raises(InputError, match="HOST:PORT or auto"):
        _joined("localhost", 0.1).__enter__()


def test_an_array_stays_here_unless_workers_are_asked_for(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "auto")
    monkeypatch.setattr("re_dist.engine.job.connect", None)
    model = re_dist.KMeans(2, random_state=0).fit(np.array([[0.0], [2], [10], [12]]))
    assert sorted(model.cluster_centers_[:, 0]) == pytest.approx([1, 11])
    assert Resources().uses_ray
    assert Resources(workers=2).for_arrays().uses_ray


@pytest.mark.parametrize(("workers", "threads"), [(None, 1), (None, 3), (1, 3)])
def test_a_job_uses_the_threads_that_it_was_given(workers, threads, rows, request):
    if workers:
        request.getfixturevalue("ray_address")

    def task(chunk):
        from threadpoolctl import threadpool_info

        def note(item):
            together.wait(30)  # which breaks with too few threads
            return threading.get_ident()

        together = threading.Barrier(threads)
        blas = {x["num_threads"] for x in threadpool_info() if "numpy" in x["filepath"]}
        return len(set(each(note, range(8 * threads)))), available_cores(), blas

    with open_job(Resources(workers=workers, threads=threads)) as job, job.load(rows) as table:
        assert table.run(task) in [(threads, threads, {1}), (threads, threads, set())]


@pytest.mark.parametrize(
    ("asked", "nodes", "chosen"),
    [
        ({}, [8, 8, 4], (5, 4)),
        ({}, [], (1, 1)),
        ({"workers": 3}, [], (3, 1)),
        ({"workers": 3}, [8, 8], (3, 4)),
        ({"workers": 9}, [4], (9, 1)),
        ({"threads": 3}, [8, 2], (2, 3)),
    ],
)
def test_what_is_not_asked_for_fills_the_nodes(asked, nodes, chosen):
    from re_dist.engine.ray.group import layout

    assert layout(Resources(**asked), nodes) == chosen


def test_one_failed_item_does_not_stop_a_batch(cluster):
    def work(item):
        return 6 // item

    done = list(run_batch(work, [3, 0, 2, 1], Resources(workers=2)))
    assert [item.value for item in done] == [2, None, 3, 6]
    assert done[1].error.startswith("ZeroDivisionError")


def test_sizes_are_read_as_people_write_them():
    sizes = ["1GB", "1.5 gb", "512MiB", "2g", 1000, ".5kB"]
    assert list(map(parse_size, sizes)) == [10**9, 15 * 10**8, 2**29, 2 * 10**9, 1000, 500]
    for size in ("0", "-1GB", "GB", "1PB", "much"):
        with pytest.raises(InputError, match="is not a size"):
            parse_size(size)
