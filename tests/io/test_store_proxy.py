"""The proxy's own promises, on which the tests of faulty stores rest."""

import pytest
import requests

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


def test_the_gcs_server_writes_and_deletes_only_the_generation_that_is_named(gcs):
    bucket = f"storage/v1/b/{gcs.bucket()[5:]}/o"
    file = f"{gcs.proxy.endpoint}/{bucket}/a%2Fb"

    def put(data, generation):
        asked = {"uploadType": "media", "name": "a/b", "ifGenerationMatch": generation}
        return requests.post(f"{gcs.proxy.endpoint}/upload/{bucket}", data, params=asked)

    assert put(b"lost", 1).status_code == 412
    first = put(b"first", 0).json()["generation"]
    assert put(b"lost", 0).status_code == 412
    second = put(b"second", first).json()["generation"]
    assert put(b"lost", first).status_code == 412
    assert requests.delete(file, params={"ifGenerationMatch": first}).status_code == 412
    reply = requests.get(file, params={"alt": "media"})
    assert (reply.content, reply.headers["x-goog-generation"]) == (b"second", second)
    assert requests.delete(file, params={"ifGenerationMatch": second}).ok
    assert requests.delete(file, params={"ifGenerationMatch": second}).status_code == 404
