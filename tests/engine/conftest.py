import os
from pathlib import Path

import numpy as np
import pytest

from re_dist.engine import job
from re_dist.io.inputs import open_rows
from tests.engine import toys


@pytest.fixture
def every_step(monkeypatch):
    """A checkpoint after each step."""
    monkeypatch.setattr(job, "LEAST_SECONDS", 0)
    monkeypatch.setattr(job, "WORK_PER_CHECKPOINT", 0)


@pytest.fixture
def cluster(ray_address):
    from ray import cloudpickle

    cloudpickle.register_pickle_by_value(toys)  # workers cannot import the tests
    return ray_address


@pytest.fixture
def rows(tmp_path):
    np.save(tmp_path / "rows.npy", toys.values())
    return open_rows(tmp_path / "rows.npy")


@pytest.fixture
def hidden(tmp_path):
    """`tmp_path` under a name that means nothing to any other process."""
    if not os.path.isdir("/proc/self/fd"):
        pytest.skip("needs /proc")
    import fcntl

    opened = os.open(tmp_path, os.O_RDONLY)
    descriptor = fcntl.fcntl(opened, fcntl.F_DUPFD_CLOEXEC, 900)
    yield Path(f"/proc/self/fd/{descriptor}")
    os.close(descriptor)
    os.close(opened)
