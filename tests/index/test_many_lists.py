"""Enough lists for the start, the candidates and the encoder to work in cells."""

import faiss
import numpy as np
import pytest

from re_dist import build_index
from re_dist.index.model.coarse.hnsw import GraphLists
from re_dist.vectors.cells import LEAST_IN_CELLS

pytestmark = pytest.mark.slow

_rng = np.random.default_rng(0)
ROWS = (_rng.normal(size=(21_000, 6)) @ _rng.normal(size=(6, 32))).astype(np.float32)
OPTIONS = {"factory": f"IVF{LEAST_IN_CELLS}_HNSW32,Flat", "preset": "fast", "steps": 3}


def lists_of(folder):
    """The index, and each row's list."""
    index = faiss.extract_index_ivf(whole := faiss.read_index(str(folder / "index.faiss")))
    index.referenced_objects = [whole]
    index.make_direct_map()
    return index, faiss.vector_to_array(index.direct_map.array) >> 32


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_rows_join_their_nearest_lists_in_a_build_and_in_an_add(metric, tmp_path):
    build_index(ROWS, tmp_path, metric=metric, **OPTIONS)
    build_index(ROWS[:500][::-1], tmp_path, add_to=tmp_path)
    index, lists = lists_of(tmp_path)
    flat = faiss.IndexFlat(32, index.metric_type)
    flat.add(index.quantizer.reconstruct_n(0, index.nlist))
    assert (flat.assign(ROWS[:3000], 1)[:, 0] == lists[:3000]).mean() > 0.99
    np.testing.assert_array_equal(lists[len(ROWS) :], lists[:500][::-1])


def test_every_row_finds_itself_where_many_centroids_are_alike():
    rng = np.random.default_rng(1)
    centroids = np.vstack([ROWS[: LEAST_IN_CELLS // 2], ROWS[-20:].repeat(205, axis=0)])
    centroids = rng.permutation(centroids)
    lists = GraphLists(len(centroids), centroids).finished("l2", None)
    rows = np.vstack([ROWS[-20:], ROWS[:200]])
    probed = lists.to_faiss("l2").assign(rows, 1)[:, 0]
    np.testing.assert_array_equal(lists.assigner("l2")(rows), probed)


def test_workers_change_no_byte(tmp_path, ray_address):
    build_index(ROWS, tmp_path / "one", threads=1, **OPTIONS)
    build_index(ROWS, tmp_path / "two", workers=2, threads=2, **OPTIONS)
    one, two = ((tmp_path / name / "index.faiss").read_bytes() for name in ("one", "two"))
    assert one == two
