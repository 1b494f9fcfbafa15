from pathlib import Path

import pytest

from re_dist.engine.cluster import private_ray

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the public data sets in ../shared/data are absent")
    return SHARED_DATA


@pytest.fixture(scope="session")
def ray_address():
    """One private Ray, on loopback only, which every job in this process then uses."""
    with private_ray(4) as ray:
        yield ray.get_runtime_context().gcs_address
