import os
import secrets
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from re_dist.cli.main import build_parser
from re_dist.engine.ray.cluster import LOOPBACK, NO_TOKENS, QUIET, has_tokens, private_ray
from re_dist.errors import worded_by
from tests.quick import quick_ones

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# No test may join a cluster that the person who runs it happens to have.
os.environ.pop("RAY_ADDRESS", None)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run one case of each test that is quick")


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        kept = quick_ones(items)
        config.hook.pytest_deselected(items=list(set(items) - set(kept)))
        items[:] = kept


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Under `make test-oldest`, a test skips if it, or its child, was refused a private Ray."""
    report = yield
    said = f"{report.longreprtext}{report.capstderr}"
    if report.failed and NO_TOKENS[:30] in said and not has_tokens():
        report.outcome, report.longrepr = "skipped", (str(item.path), 0, NO_TOKENS)
    return report


@pytest.fixture(autouse=True)
def seeded():
    """An estimator with no `random_state` takes its seed from NumPy's global generator."""
    np.random.seed(0)


@pytest.fixture(scope="session", autouse=True)
def skip_what_faiss_lacks():
    """Under `make test-oldest`, a test skips when it names a factory that needs a later FAISS."""
    with mock.patch("re_dist.index.model.versions.InputError", pytest.skip):
        yield


@pytest.fixture(scope="session")
def index_flags():
    return build_parser().parse_args(["index", "INPUT", "-o", "DIR"]).wording


@pytest.fixture
def flags(index_flags):
    """Messages name arguments as `re-dist index` does, though the test calls no command."""
    with worded_by(index_flags):
        yield


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the public data sets in ../shared/data are absent")
    return SHARED_DATA


@pytest.fixture(scope="session")
def ray_address():
    """One private Ray, on loopback only, which every job in this process then uses.

    A child process can join it with `--address`.
    """
    token = secrets.token_hex(32)
    joining = LOOPBACK | QUIET | {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": token}
    with mock.patch.dict(os.environ, joining), private_ray(4, token) as ray:
        yield ray.get_runtime_context().gcs_address
