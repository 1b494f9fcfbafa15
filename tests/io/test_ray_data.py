import time

import numpy as np
import pyarrow as pa
import pytest

from harness.writers import everything, lists, sample
from re_dist.engine.job import open_job
from re_dist.engine.resources import Resources
from re_dist.errors import InputError
from re_dist.io.inputs import open_rows


@pytest.fixture
def data(ray_address):
    """Imported late, since the private Ray's settings must precede Ray's first import."""
    return pytest.importorskip("ray.data")


def test_workers_read_their_own_ranges_of_a_dataset(data):
    x, keys = sample(30), [f"k{i}" for i in range(30)]
    table = pa.table({"key": keys, "v": lists(x)})
    dataset = data.from_arrow([table[:7], table[:0], table[7:20], table[20:]])
    rows = open_rows(dataset, id_column="key", weights=np.arange(30))

    def read(rows, start, stop):
        return rows.read(start, stop), rows.ids(start, stop).to_pylist(), rows.weights(start, stop)

    with open_job(Resources(workers=1)) as job:
        found = list(job.map(read, rows, [slice(0, 7), slice(7, 9), slice(9, 30)]))
    for pieces, expected in zip(zip(*found, strict=True), (x, keys, np.arange(30)), strict=True):
        np.testing.assert_array_equal(np.concatenate(pieces), expected)


def test_a_tensor_column_is_read_and_checked(data):
    x = sample(30)
    np.testing.assert_array_equal(everything(open_rows(data.from_numpy([x[:9], x[9:]]))), x)
    before = open_rows(data.from_numpy(x)).fingerprint()
    x[11, 0] = np.nan
    rows = open_rows(data.from_numpy([x[:9], x[9:]]))
    assert rows.fingerprint() != before
    with pytest.raises(InputError, match="the Ray Dataset, row 11"):
        everything(rows)


def test_a_slow_first_block_keeps_its_place(data, tmp_path):
    def slow_at_first(batch):
        if batch["data"][0, 0]:
            (tmp_path / "overtaken").touch()
            return batch
        for _ in range(100):
            if not (tmp_path / "overtaken").exists():
                time.sleep(0.1)
        time.sleep(0.5)
        return batch

    x = np.arange(160.0).reshape(40, 4)
    dataset = data.from_numpy(np.split(x, 2)).map_batches(
        slow_at_first, batch_size=None, num_cpus=0.25
    )
    np.testing.assert_array_equal(everything(open_rows(dataset)), x)
    assert not dataset.context.execution_options.preserve_order
