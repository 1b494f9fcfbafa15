import pytest

from harness.servers import Disk, gcs_server, s3_server
from re_dist.io import locks
from re_dist.io.storage import Location


@pytest.fixture(scope="module")
def s3():
    with s3_server() as server:
        yield server


@pytest.fixture(scope="module")
def gcs():
    with gcs_server() as server:
        yield server


@pytest.fixture
def disk(tmp_path):
    return Disk(tmp_path)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("re_dist.io.storage.retries.RETRY_PAUSES", (0, 0))
    monkeypatch.setattr(locks, "BEAT_SECONDS", 0.1)


@pytest.fixture(params=["disk", "s3", "gcs"])
def storage(request, impatient):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["s3", "gcs"])
def store(request, impatient):
    """Each object store, with its proxy's counts at zero."""
    server = request.getfixturevalue(request.param)
    server.proxy.reset(0)
    yield server
    server.proxy.latency = server.proxy.fault_rate = 0


@pytest.fixture
def folder(storage):
    """A place that does not exist yet, on each kind of storage."""
    return Location.parse(storage.bucket()) / "out"
