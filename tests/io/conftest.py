import pytest

from re_dist.io import locks
from re_dist.io.storage import Location


@pytest.fixture(scope="module")
def s3():
    from tests.io.s3_server import s3_server

    with s3_server() as server:
        yield server


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("re_dist.io.storage.location.RETRY_PAUSES", (0, 0))
    monkeypatch.setattr(locks, "BEAT_SECONDS", 0.1)


@pytest.fixture(params=["disk", "s3"])
def folder(request, tmp_path, impatient):
    """A place that does not exist yet, on each kind of storage."""
    root = tmp_path if request.param == "disk" else request.getfixturevalue("s3").bucket()
    return Location.parse(root) / "out"
