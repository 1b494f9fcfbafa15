"""Subsets, stored vectors, `k_factor`, and the quick way of a single query."""

import faiss
import numpy as np
import pyarrow.parquet as pq
import pytest

import re_dist
from re_dist.errors import InputError
from tests.index import kit

ROWS = np.random.default_rng(0).normal(size=(400, 16)).astype("f")
QUERIES = np.random.default_rng(1).normal(size=(70, 16)).astype("f")
SKUS = np.array([f"sku-{i}" for i in range(400)], object)
NUMBERS = np.random.default_rng(2).permutation(400) * 10**12 + 3
ASKED = np.r_[399, 7, 7, np.random.default_rng(3).permutation(400)[:200]]


def opened(folder, factory, keys=None, rows=ROWS, **options):
    re_dist.build_index(rows, folder, factory=factory, ids=keys, preset="fast", steps=0, **options)
    return re_dist.open_index(folder)


@pytest.fixture(scope="module")
def refined(tmp_path_factory):
    folder = tmp_path_factory.mktemp("refined")
    return folder, opened(folder, "IVF8,PQ4x4fs,Refine(SQ8)", SKUS, metric="cosine")


@pytest.mark.parametrize(
    "factory, keys, options, error",
    [
        ("IVF8,Flat", NUMBERS, {"memory": "5kB", "shards": 3}, 0),
        ("IVF300,Flat", None, {}, 0),
        ("OPQ4_8,IVF8,PQ4x4fsr,RFlat", SKUS, {"shards": 3, "metric": "cosine"}, 1e-12),
        ("IVF8,PQ4x4fs,Refine(SQ8)", NUMBERS, {"rows": ROWS + 5000}, 1e-3),
        ("HR,IVF8_HNSW32,SQ8", SKUS, {"rows": ROWS + 5000}, 1e-3),
        ("RR24,SQ8", NUMBERS, {"metric": "ip"}, 1e-3),
        ("RR,IVF8,RaBitQ", None, {}, 0.65),
        ("RR,IVF8,RaBitQ4", None, {"metric": "ip"}, 0.02),
        ("HR,RaBitQfs", SKUS, {}, 0.65),
        ("RR,IVF8,RaBitQfs7", NUMBERS, {}, 1e-3),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_vectors_are_the_rows_as_nearly_as_their_codes_allow(
    tmp_path, factory, keys, options, error
):
    index, rows = opened(tmp_path, factory, keys, **options), options.get("rows", ROWS)
    if index.metric == "cosine":
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    found = index.vectors(ASKED if keys is None else keys[ASKED])
    assert found.dtype == np.float32 and index.vectors([]).shape == (0, 16)
    assert np.square(found - rows[ASKED]).mean() <= error * rows.var()


@pytest.mark.parametrize(
    "factory",
    ["PQ4x4fs", "OPQ4,IVF8,PQ4", "IVF8,PQ4x4fs", "OPQ4,IVF8,PQ4x4fsr", "IVF8,RQ4x4fsr"],
)
def test_vectors_have_the_inner_products_that_faiss_scores(tmp_path, factory):
    index = opened(tmp_path, factory, NUMBERS, metric="ip")
    scores, ids = kit.read(tmp_path).search(QUERIES[:1], 100)
    np.testing.assert_allclose(index.vectors(ids[0]) @ QUERIES[0], scores[0], atol=0.15)


def test_vectors_name_an_id_with_no_row_or_with_several(tmp_path):
    for name, keys in (("a", SKUS), ("b", NUMBERS)):
        repeated = np.r_[keys[:399], keys[5:6]]
        opened(tmp_path / name, "IVF4,Flat", repeated, repeated_ids=True, shards=2)
        re_dist.remove_from_index(tmp_path / name, keys[:2])
        index = re_dist.open_index(tmp_path / name)
        np.testing.assert_array_equal(index.vectors(keys[[398, 2]]), ROWS[[398, 2]])
        with pytest.raises(InputError, match=f"not hold the id '?{keys[1]}'? and 1 more"):
            index.vectors(keys[[3, 1, 399]])
        with pytest.raises(InputError, match=f"several rows.* the id '?{keys[5]}'?$"):
            index.vectors(keys[3:7])
        assert len(index.subset(keys[:6])) == 5


@pytest.mark.parametrize("keys", [SKUS, NUMBERS // 10**12 // 2], ids=["strings", "repeated"])
def test_a_subset_finds_its_own_rows_alone(tmp_path, keys):
    index = opened(tmp_path, "IVF8,SQ4,RFlat", keys, shards=2, repeated_ids=True)
    subset, held = index.subset(keys[::3]), np.isin(keys, keys[::3])
    both = held & np.isin(keys, keys[:100])
    for view, rows in ((subset, held), (subset.subset(keys[:100]), both)):
        found = view.search(QUERIES, 5, nprobe=8, k_factor=100).ids
        assert found.tolist() == keys[rows][kit.nearest(QUERIES, ROWS[rows], k=5)].tolist()
        assert len(view) == rows.sum()
    assert set(subset.search(QUERIES, ids=keys[:100]).ids.flat) <= set(keys[both])
    assert len(index) == 400 and not set(index.search(QUERIES).ids.flat) <= set(keys[held])
    with pytest.raises(InputError, match="does not hold"):
        subset.vectors(keys[~held][:1])
    with pytest.raises(InputError, match="ids must be a sequence"):
        index.subset(None)


@pytest.mark.parametrize("refine", ["RFlat", "Refine(SQfp16)"])
def test_a_few_rows_are_all_refined_whatever_the_settings(tmp_path, refine):
    rows, queries, some = ROWS + 5000, QUERIES + 5000, np.arange(5, 400, 20)
    index = opened(tmp_path, f"OPQ2_4,IVF8,PQ2x4fs,{refine}", NUMBERS, rows, shards=2)
    found = index.search(queries, 1, nprobe=1, k_factor=1, ids=NUMBERS[some]).ids
    assert found.tolist() == NUMBERS[some][kit.nearest(QUERIES, ROWS[some], k=1)].tolist()


def test_k_factor_overrides_the_stored_one(refined, tmp_path):
    (folder, index), plain = refined, kit.read(refined[0])
    stored, found = index.search(QUERIES).ids.tolist(), []
    for k_factor in (1, 2.5):
        faiss.downcast_index(plain.index).k_factor = k_factor
        found.append(SKUS[plain.search(QUERIES, 10)[1]].tolist())
        assert index.search(QUERIES, k_factor=k_factor).ids.tolist() == found[-1]
    assert found[0] != found[1] and found[0] != stored == index.search(QUERIES).ids.tolist()
    words = "search", folder, "--queries", kit.saved(tmp_path / "q.npy", QUERIES), "--k-factor"
    assert kit.run(*words, 1, "-o", tmp_path / "out") == 0
    written = pq.read_table(sorted((tmp_path / "out").glob("*.parquet")))["id"]
    assert written.to_numpy().reshape(-1, 10).tolist() == found[0]
    assert kit.run(*words, 2, "-o", tmp_path / "out", "--resume") == 2
    assert kit.run(*words, 0.5) == 2
    for bad in (0, np.nan, 1e9, True, "4", [4]):
        with pytest.raises(InputError, match="k_factor must be a number"):
            index.search(QUERIES[0], k_factor=bad)


def test_a_single_query_is_checked_and_answered_as_in_a_batch(refined):
    index, query = refined[1], QUERIES[0]
    expected, threads = index.search(QUERIES[:2], 300, 1), faiss.omp_get_max_threads()
    assert expected.ids[0, -1] is None
    forms = query, query[None], query.tolist(), query.astype(">f4"), np.repeat(query, 2)[::2]
    for one in (*forms, query.astype("f8") * 1e-60):
        scores, ids = index.search(one, 300, 1)
        assert ids.tolist() == expected.ids[:1].tolist()
        np.testing.assert_allclose(scores, expected.scores[:1], atol=1e-5)
    assert faiss.omp_get_max_threads() == threads
    for value, cause in ((np.nan, "NaN"), (-np.inf, "NaN"), (0.0, "is zero"), (2e16, "beyond")):
        for one in (np.r_[value, [0] * 15].astype("f"), [value] + [0.0] * 15):
            with pytest.raises(InputError, match=cause):
                index.search(one)
    for bad in (query[1:], np.ma.masked_less(query[None], 0), np.full(16, 1e30, "f")):
        with pytest.raises(InputError):
            index.search(bad)
    with pytest.raises(InputError, match="nprobe must be a whole number"):
        index.search(query, 300, 1.0)  # which equals the 1 that was used above


def test_lists_on_disk_are_read_ahead_only_during_a_batch(tmp_path):
    index = opened(tmp_path, "IVF8,Flat", memory="5kB")
    lists = faiss.downcast_InvertedLists(index._searcher.stored.shards[0].core.invlists)
    for queries in (QUERIES[:1], QUERIES):
        assert (index.search(queries, nprobe=8).ids == kit.nearest(queries, ROWS)).all()
        assert lists.prefetch_nthread == 0
