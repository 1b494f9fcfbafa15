"""Search settings are stored, read back, overridden and widened as one value."""

import faiss
import numpy as np
import pytest

from re_dist import build_index
from re_dist.index.model.layers import Layers
from re_dist.index.model.search_settings import SearchSettings
from tests.index.kit import unsealed

STORED = SearchSettings(nprobe=10, ef_search=200, k_factor=3)


@pytest.mark.parametrize(
    ("asked", "used"),
    [
        ((0, 0, 0), (10, 200, 3)),
        ((10, 0, 0), (10, 200, 3)),
        ((5, 0, 0), (5, 64, 3)),
        ((5000, 0, 0), (1000, 1000, 3)),
        ((0, 0, 8), (10, 200, 8)),
        ((30, 20, 0), (30, 30, 3)),
    ],
)
def test_what_is_asked_for_overrides_what_is_stored(asked, used):
    assert STORED.overridden(SearchSettings(*asked), lists=1000) == SearchSettings(*used)


@pytest.mark.parametrize(("wanted", "nprobe"), [(900, 10), (600, 10), (45, 134), (0, 1000)])
def test_a_filter_widens_the_search_by_its_share_of_the_rows(wanted, nprobe):
    assert STORED.widened(600, wanted, lists=1000).nprobe == nprobe


def test_an_add_keeps_the_settings_that_the_file_has(tmp_path):
    rows = np.random.default_rng(0).normal(size=(800, 8)).astype(np.float32)
    build_index(rows, tmp_path, factory="IVF16_HNSW32,SQ8,RFlat")
    layers = Layers(faiss.read_index(file := str(tmp_path / "index.faiss")))
    assert layers.settings == SearchSettings(4, 64, 4)
    layers.core.nprobe, layers.graph.hnsw.efSearch, layers.refinement.k_factor = 10, 200, 3
    faiss.write_index(layers.index, file)
    build_index(rows[:5] + 1, unsealed(tmp_path), add_to=tmp_path)
    assert Layers(faiss.read_index(file)).settings == STORED
