"""Real Lance indexes, whose every score must follow from our centroids and codebooks."""

import faiss
import numpy as np
import pyarrow as pa
import pytest

import re_dist
from re_dist.errors import InputError
from tests.index import kit

ROWS = kit.vectors(600) * np.random.default_rng(0).uniform(0.5, 2, (600, 1)).astype("f4")
QUERY = kit.vectors(1, seed=1)[0]


def indexed(folder, rows, arguments):
    column = pa.FixedSizeListArray.from_arrays(rows.reshape(-1), rows.shape[1])
    lance = pytest.importorskip("lance")
    dataset = lance.write_dataset(pa.table({"n": range(len(rows)), "v": column}), folder / "table")
    return dataset.create_index("v", **arguments)


def scores(dataset, query):
    """Of every row, in row order."""
    asked = {"column": "v", "q": query, "k": len(ROWS), "nprobes": 8}
    return dataset.to_table(["n", "_distance"], nearest=asked).sort_by("n")["_distance"].to_numpy()


def list_sizes(dataset):
    return [each["size"] for each in dataset.stats.index_stats("v_idx")["indices"][0]["partitions"]]


def faiss_sizes(index):
    return [faiss.extract_index_ivf(index).get_list_size(i) for i in range(8)]


@pytest.mark.parametrize(
    "factory, metric, offset",
    [
        ("IVF8,PQ4", "l2", 0),
        ("IVF8,PQ4", "l2", 500),
        ("IVF8_HNSW32,PQ4", "cosine", 0),
        ("IVF8,PQ4x4fsr", "l2", 0),
        ("IVF8,PQ4x4fs", "ip", 0),
    ],
)
def test_lance_holds_the_codes_that_our_index_does(tmp_path, factory, metric, offset):
    rows, query = ROWS + offset, QUERY + offset
    index = kit.build(rows, tmp_path / "index", factory, metric=metric, nearest_codes=True)
    assert kit.report(tmp_path / "index")["training"]["centred"] == bool(offset)
    dataset = indexed(tmp_path, rows, re_dist.lance_arguments(tmp_path / "index"))
    assert list_sizes(dataset) == faiss_sizes(index)
    core = faiss.downcast_index(faiss.extract_index_ivf(index))
    points, point = (kit.unit(x) if metric == "cosine" else x for x in (rows, query[None]))
    if offset:
        points, point = (index.chain.at(0).apply(x) for x in (points, point))
    origins = core.by_residual * core.quantizer.search_and_reconstruct(points, 1)[2][:, 0]
    decoded = origins + core.pq.decode(core.pq.compute_codes(points - origins))
    expected = 1 - decoded @ point[0] if metric == "ip" else np.square(decoded - point).sum(axis=1)
    np.testing.assert_allclose(scores(dataset, query), expected, rtol=1e-3, atol=1e-4)


def test_lists_and_codebooks_that_were_trained_apart_serve_inner_products(tmp_path):
    shared = {"metric": "ip", "steps": 2, "random_state": 0}
    (lists := re_dist.KMeans(8, balance=True, **shared).fit(ROWS)).save(tmp_path / "lists")
    (books := re_dist.OPQ(4, rotate=False, **shared).fit(ROWS)).save(tmp_path / "books")
    for dtype in ("float32", np.float64):
        given = re_dist.lance_arguments(
            tmp_path / "lists", codebooks=tmp_path / "books", dtype=dtype
        )
        dataset = indexed(tmp_path / np.dtype(dtype).name, ROWS.astype(dtype), given)
        assert list_sizes(dataset) == np.bincount(lists.predict(ROWS), minlength=8).tolist()
        expected = 1 - books.decode(books.encode(ROWS)) @ QUERY
        np.testing.assert_allclose(scores(dataset, QUERY), expected, atol=1e-3)


@pytest.mark.parametrize(
    "factory, codebooks, kind",
    [
        ("IVF8,SQ8", True, "IVF_SQ"),
        ("HR,IVF8,RaBitQ", True, "IVF_RQ"),
        ("OPQ4_20,IVF8,PQ4x4fsr", False, "IVF_FLAT"),
    ],
)
def test_lists_go_alone_where_the_code_is_lances_own(tmp_path, factory, codebooks, kind):
    index = kit.build(ROWS, tmp_path / "index", factory)
    arguments = re_dist.lance_arguments(tmp_path / "index", codebooks=codebooks)
    dataset = indexed(tmp_path, ROWS, arguments)
    assert dataset.stats.index_stats("v_idx")["index_type"] == kind
    assert list_sizes(dataset) == faiss_sizes(index)
    assert scores(dataset, ROWS[5]).argmin() == 5


@pytest.mark.parametrize(
    "factory, metric, cause",
    [
        ("OPQ4,IVF8,PQ4x4fsr", "l2", "cannot rotate.*the factory IVF8,PQ4x4fsr"),
        ("RR8,IVF8,SQ8", "l2", "cannot project"),
        ("SQ8", "l2", "needs lists"),
        ("IVF8,SQ4", "l2", "no code like SQ4.*codebooks=False"),
        ("IVF8,PQ4x4fs", "cosine", "quantises residuals.*PQ4x4fsr"),
        ("IVF8,PQ4x4fsr", "ip", "quantises rows.*--no-rotation"),
        ("IVF8,PQ1x4fsr", "l2", "an even number"),
    ],
)
def test_what_lance_cannot_take_is_refused_with_the_remedy(tmp_path, factory, metric, cause):
    kit.build(ROWS, tmp_path, factory, metric=metric, steps=0, train_only=True)
    with pytest.raises(InputError, match=cause):
        re_dist.lance_arguments(tmp_path)


def test_models_that_do_not_belong_together_are_refused(tmp_path):
    re_dist.OPQ(4, bits=4, steps=1, random_state=0).fit(ROWS).save(rotated := tmp_path / "opq")
    for metric, cause in (("l2", "trained with the lists"), ("ip", "not rotated")):
        re_dist.KMeans(8, metric=metric, steps=0).fit(ROWS * 1e5).save(tmp_path / metric)
        with pytest.raises(InputError, match=cause):
            re_dist.lance_arguments(tmp_path / metric, codebooks=rotated)
    with pytest.raises(InputError, match="`opq` trains none"):
        re_dist.lance_arguments(rotated)
    for dtype, cause in (("float16", "beyond float16"), ("int8", "dtype must be")):
        with pytest.raises(InputError, match=cause):
            re_dist.lance_arguments(tmp_path / "l2", dtype=dtype)
