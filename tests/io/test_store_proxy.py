"""The proxy's own promises, on which the tests of faulty stores rest."""

import pytest

from harness.store_proxy import FAULTS, StoreProxy


def struck_by(requests, **settings):
    proxy = StoreProxy("http://127.0.0.1", **settings)
    for method, size in requests:
        proxy.fault_for(method, "/key", {}, size)
    return proxy.struck


@pytest.mark.parametrize("upload_at", range(4))
def test_every_kind_of_fault_strikes_whatever_the_chance_and_the_order(upload_at):
    requests = [("GET", 0)] * 3
    requests.insert(upload_at, ("PUT", 10))
    assert struck_by(requests, fault_rate=1e-9) == dict.fromkeys(FAULTS, 1)


def test_later_faults_come_at_the_rate_given():
    assert 900 < struck_by([("PUT", 10)] * 4000, fault_rate=0.25).total() < 1100
    assert not struck_by([("PUT", 10)] * 100)
