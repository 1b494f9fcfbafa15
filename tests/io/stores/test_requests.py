"""How many requests reading takes, and how many are made at once."""

import io
import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from harness.writers import lists
from re_dist.common.threads import cores, each
from re_dist.engine import archives
from re_dist.engine.job import Job
from re_dist.engine.pool import LocalPool
from re_dist.io.inputs import open_rows
from re_dist.io.storage import Location, downloads
from re_dist.io.views import UnitRows


def opened(server, name, data):
    server.put(uri := f"{server.bucket()}/{name}", data)
    rows = open_rows(uri)
    server.proxy.reset()
    return rows


def npy(x):
    np.save(buffer := io.BytesIO(), x)
    return buffer.getvalue()


def parquet(columns, **options):
    pq.write_table(pa.table(columns), sink := pa.BufferOutputStream(), **options)
    return sink.getvalue().to_pybytes()


def test_a_long_range_is_cut_into_concurrent_requests_and_nothing_else_is_asked(store, monkeypatch):
    monkeypatch.setattr(downloads, "REQUEST_BYTES", 4096)
    x = np.random.default_rng(0).random((1000, 8), np.float32)
    rows = opened(store, "a.npy", npy(x))
    store.proxy.latency = 0.1
    np.testing.assert_array_equal(rows.read(3, 1000), x[3:])
    assert len(store.proxy.requests) == 8 and store.proxy.most_at_once > 1
    store.proxy.reset()
    assert rows.parts[0].file.location.read_bytes() == npy(x) and len(store.proxy.requests) == 8


def test_near_ranges_share_a_request_and_far_ones_do_not(store):
    store.put(uri := f"{store.bucket()}/a", data := os.urandom(2 << 20))
    file, pieces = Location.parse(uri).entry(), [(at, bytearray(9)) for at in (10**6, 5, 0, 9000)]
    store.proxy.reset()
    file.read_into(pieces)
    assert all(piece == data[at : at + 9] for at, piece in pieces)
    assert len(store.proxy.requests) == 2 and store.proxy.bytes_read < 10_000


def test_a_file_reads_as_its_bytes_do_and_fetches_further_ahead_in_order(s3):
    s3.put(uri := f"{s3.bucket()}/a", data := os.urandom(3 << 20))
    with Location.parse(uri).open() as file:
        s3.proxy.reset()
        assert b"".join(iter(lambda: file.read(1000), b"")) == data and len(s3.proxy.requests) < 6
        for at, count in [(len(data) - 3, 10), (0, 0), (70_000, 200_000), (69_990, 20), (5, 1)]:
            assert file.read_at(count, at) == data[at : at + count]


@pytest.mark.filterwarnings("ignore:.*left out column")
@pytest.mark.parametrize("wide", [False, True])
def test_parquet_takes_few_requests_and_leaves_out_large_unwanted_columns(s3, wide):
    x = np.random.default_rng(0).random((4000, 16), np.float32)
    columns = {f"x{j}": x[:, j] for j in range(16)} if wide else {"v": lists(x)}
    for text, groups, most in (("", 40, 6), ("t" * 1000, 4, 5)):
        options = {"row_group_size": 4000 // groups, "compression": None, "use_dictionary": False}
        rows = opened(s3, "a.parquet", parquet(columns | {"text": [text] * 4000}, **options))
        read = [rows.read(at, at + 250) for at in range(0, 4000, 250)]
        np.testing.assert_array_equal(np.concatenate(read), x)
        assert len(s3.proxy.requests) <= most and s3.proxy.bytes_read < 2 * x.nbytes


@pytest.mark.parametrize("name", ["a.npy", "a.parquet"])
def test_threads_may_read_the_same_rows_at_once(s3, name):
    x = np.random.default_rng(0).random((1200, 4), np.float32)
    data = npy(x) if name == "a.npy" else parquet({"v": lists(x)}, row_group_size=500)
    rows = opened(s3, name, data)
    with cores(4):
        read = each(lambda at: rows.read(at, at + 100), range(0, 1200, 100))
    np.testing.assert_array_equal(np.concatenate(read), x)


def test_a_sample_takes_a_request_a_window_and_is_the_same_as_from_memory(s3, monkeypatch):
    # Rows of 4 bytes, with the gap that is worth a request cut to match rows of 512.
    monkeypatch.setattr("re_dist.io.files.GAP_BYTES", downloads.GAP_BYTES // 128)
    x = np.random.default_rng(0).integers(1, 256, (1_500_000, 4), np.uint8)
    s3.put(uri := f"{s3.bucket()}/a.npy", npy(x))
    s3.proxy.reset()
    near, far = (Job(LocalPool(10**9)).sample(UnitRows(open_rows(at)), 1000, 0) for at in (x, uri))
    np.testing.assert_array_equal(far.read(0, 1000), near.read(0, 1000))
    assert len(s3.proxy.requests) < 100 and s3.proxy.bytes_read < x.nbytes / 50


def test_large_arrays_stream_to_and_from_a_checkpoint_and_damage_shows(folder, monkeypatch):
    monkeypatch.setattr(archives, "_WHOLE_BYTES", 1000)
    arrays = {"a": np.arange(9000.0).reshape(3, -1), "none": np.empty((0, 2)), "one": np.float32(2)}
    archives.write_arrays(file := folder / "a.npz", arrays)
    np.testing.assert_equal(archives.read_arrays(file), arrays)
    whole = file.read_bytes()
    for damaged in (whole[:-30], whole[:9000] + b"?" + whole[9001:], whole.replace(b"(3,", b"(9,")):
        file.write_bytes(damaged)
        with pytest.raises(archives.Damaged):
            archives.read_arrays(file)
