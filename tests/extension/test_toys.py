"""A new quantiser and a new code need no edit to the package."""

import numpy as np
import pyarrow.parquet as pq
import pytest

from re_dist import build_index
from tests.extension import toys
from tests.index.kit import build, index_bytes, nearest, probe_all, read, run, saved, vectors


@pytest.fixture
def cluster(ray_address):
    from ray import cloudpickle

    cloudpickle.register_pickle_by_value(toys)  # workers cannot import the tests


def test_a_toy_quantiser_trains_on_ray_and_is_saved_loaded_and_encoded_with(cluster, tmp_path):
    rows = np.random.default_rng(0).normal(size=(9000, 3)).astype("f")
    model = toys.Rounder(4, steps=30, workers=2, random_state=0).fit(rows)
    # Max's optimal four levels for a unit normal, and their error.
    np.testing.assert_allclose(model.levels_[0], [-1.510, -0.453, 0.453, 1.510], atol=0.05)
    assert model.error_ == pytest.approx(3 * 0.1175, rel=0.03)
    here = toys.Rounder(4, steps=30, random_state=0).fit(rows)
    np.testing.assert_array_equal(here.levels_, model.levels_)

    model.save(tmp_path / "model")
    loaded = toys.Rounder.load(tmp_path / "model")
    assert loaded.count == 4
    assert loaded.score(rows) == pytest.approx(-len(rows) * model.error_)
    file = saved(tmp_path / "rows.npy", rows)
    assert run("encode", tmp_path / "model", file, "-o", tmp_path / "codes") == 0
    codes = pq.read_table(tmp_path / "codes/part-000000.parquet")["code"].to_pylist()
    np.testing.assert_array_equal(codes, model.encode(rows))


def test_a_toy_code_goes_into_an_index_on_ray_and_can_be_added_to(cluster, tmp_path):
    rows, queries = vectors(9000, 8), vectors(50, 8, seed=1)
    build(rows, tmp_path / "whole", "IVF8,Levels", workers=2)
    build(rows[:5000], tmp_path / "grown", "IVF8,Levels", train=rows)
    build_index(rows[5000:], tmp_path / "grown", add_to=tmp_path / "grown")
    assert index_bytes(tmp_path / "grown") == index_bytes(tmp_path / "whole")
    found = probe_all(read(tmp_path / "whole")).search(queries, 1)[1]
    assert (found == nearest(queries, rows, k=1)).mean() > 0.9
