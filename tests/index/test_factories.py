"""Each kind of index holds what FAISS would have put in it, and searches as it should."""

import subprocess
import sys

import faiss
import numpy as np
import pytest

from re_dist import InputError, build_index
from re_dist.index.build import parts
from tests.index.kit import (
    build,
    index_bytes,
    nearest,
    probe_all,
    read,
    report,
    unit,
    vectors,
)

FACTORIES = [
    "PQ4",
    "OPQ4,PQ4",
    "IVF8,Flat",
    "IVF8,SQ8",
    "IVF8,PQ4",
    "OPQ4,IVF8,PQ4",
    "OPQ4_8,PQ4",
    "OPQ4_12,IVF8,PQ4",
    "OPQ3_18,IVF8,PQ3",
    "PQ8x4fs",
    "OPQ5_15,PQ5x4fs",
    "IVF8,PQ8x4fs",
    "OPQ5_15,IVF8,PQ5x4fsr",
    "IVF100_HNSW32,Flat",
    "OPQ4,IVF100_HNSW32,PQ4",
    "PQ4,RFlat",
    "IVF8,SQ8,RFlat",
    "OPQ4_8,IVF8_HNSW32,PQ4x4fs,RFlat",
    "SQ6",
    "IVF8,SQ4",
    "IVF8,SQfp16",
    "RR12,IVF8,SQ4",
]
ROWS, QUERIES = vectors(1111), vectors(30, seed=1)


def coded(index):
    """The index below any RFlat, with the transforms above that."""
    index = faiss.downcast_index(index)
    if isinstance(index, faiss.IndexRefine):
        return faiss.downcast_index(index.base_index), []
    if isinstance(index, faiss.IndexPreTransform):
        below = faiss.downcast_index(index.index)
        if isinstance(below, faiss.IndexRefine):
            return faiss.downcast_index(below.base_index), [index.chain.at(0)]
    return index, []


def core_and_queries(index):
    core, transforms = coded(index)
    if isinstance(core, faiss.IndexPreTransform):
        transforms += [core.chain.at(i) for i in range(core.chain.size())]
        core = faiss.downcast_index(core.index)
    queries = QUERIES
    for transform in transforms:
        queries = transform.apply(queries)
    return core, queries


def decoded(core):
    if isinstance(core, faiss.IndexIVF):
        core.make_direct_map()
    if isinstance(core, faiss.IndexIVFPQFastScan):
        core.fine_quantizer = core.pq  # read_index leaves it null, for FAISS's own files too
    return np.array([core.reconstruct(i) for i in range(core.ntotal)])


@pytest.fixture(
    scope="module",
    params=[
        (f, metric) for i, f in enumerate(FACTORIES) for metric in ("l2", ("ip", "cosine")[i % 2])
    ],
    ids=" ".join,
)
def built(request, tmp_path_factory):
    (factory, metric), folder = request.param, tmp_path_factory.mktemp("index")
    build(ROWS, folder, factory, metric=metric)
    build(ROWS, folder / "empty", factory, metric=metric, train_only=True)
    return folder, factory, metric


def test_faiss_adds_the_codes_that_the_workers_wrote(built):
    folder, *_ = built
    ours, theirs = read(folder), read(folder / "empty")
    assert (theirs.ntotal, theirs.is_trained, ours.ntotal) == (0, True, len(ROWS))
    theirs.add(ROWS)
    left, right = (decoded(core_and_queries(index)[0]) for index in (ours, theirs))
    # Ties, and cosine's rounding of a length, may move a rare value to the next code.
    assert (np.abs(left - right).max(axis=1) > 1e-6).sum() <= 2
    found = [index.search(QUERIES, 5)[1] for index in (ours, theirs)]
    assert (found[0] == found[1]).mean() > 0.97


def test_searched_distances_are_those_to_the_decoded_vectors(built):
    folder, factory, metric = built
    index = probe_all(read(folder))
    distances, ids = index.search(QUERIES, 5)
    core, queries = core_and_queries(index)
    points = decoded(core)
    if "RFlat" in factory:
        points, queries = (unit(x) if metric == "cosine" else x for x in (ROWS, QUERIES))
    everything = queries @ points.T
    if metric == "l2":
        everything = np.square(queries[:, None] - points).sum(axis=2)
    # Fast scan rounds its tables to 8 bits.
    share = 0.02 if "fs" in factory and "RFlat" not in factory else 1e-5
    expected = np.take_along_axis(everything, ids, axis=1)
    np.testing.assert_allclose(distances, expected, atol=share * np.abs(everything).max())


def test_the_true_neighbour_is_usually_found(built):
    folder, _, metric = built
    found = probe_all(index := read(folder)).search(QUERIES, 50)[1]
    assert index.d == 16
    assert (found == nearest(QUERIES, ROWS, metric, 1)).any(axis=1).mean() >= 0.8


def test_the_file_is_what_faiss_itself_would_write(built):
    folder, *_ = built
    assert faiss.serialize_index(read(folder)).tobytes() == index_bytes(folder)


def test_faiss_clones_it(built, request):
    folder, _, metric = built
    if metric == "cosine":
        reason = "FAISS 1.16 cannot clone the transform that normalises queries"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=RuntimeError))
    assert faiss.serialize_index(faiss.clone_index(read(folder))).tobytes() == index_bytes(folder)


def test_adding_in_unequal_shards_gives_the_index_of_one_build(built, tmp_path):
    folder, *_ = built
    build_index(ROWS[:45], tmp_path, add_to=folder / "empty")
    build_index(ROWS[45:], tmp_path, add_to=tmp_path)
    assert index_bytes(tmp_path) == index_bytes(folder)


def test_faiss_alone_opens_the_index(tmp_path):
    build(ROWS, tmp_path, "OPQ4,IVF8,PQ4", metric="cosine")
    script = (
        "import sys; sys.modules['re_dist'] = None; import faiss;"
        "print(faiss.read_index(sys.argv[1]).ntotal)"
    )
    words = [sys.executable, "-c", script, tmp_path / "index.faiss"]
    assert subprocess.check_output(words, text=True) == "1111\n"


def test_a_cosine_index_normalises_its_queries(tmp_path):
    index = probe_all(build(ROWS, tmp_path, "IVF8,Flat", metric="cosine"))
    scores, ids = index.search(50 * QUERIES, 10)
    assert (ids == nearest(QUERIES, ROWS, "cosine")).all()
    np.testing.assert_allclose(scores[:, 0], (unit(QUERIES) @ unit(ROWS).T).max(axis=1), 1e-5)


@pytest.mark.parametrize("factory", ["IVF8,Flat", "OPQ8,IVF8,PQ8,RFlat"])
def test_a_large_offset_does_not_blind_the_search(factory, tmp_path):
    rows, queries = ROWS + 1e4, vectors(300, seed=1) + 1e4
    found = faiss.clone_index(build(rows, tmp_path, factory)).search(queries, 5)[1]
    assert (found[:, :1] == nearest(queries, rows, k=1)).mean() > 0.97


@pytest.mark.parametrize("lists", [16, 64])
def test_codebooks_are_fitted_to_the_residuals(lists, tmp_path):
    """Clumps far apart would use up codewords that were fitted to the rows themselves."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(4000, 8))
    rows = (100 * rng.normal(size=(16, 8))[np.arange(4000) % 16] + noise).astype("f4")
    index = build(rows, tmp_path, f"OPQ4,IVF{lists},PQ4", steps=None)
    assert np.square(index.sa_decode(index.sa_encode(rows)) - rows).mean() < 0.03


@pytest.mark.parametrize("kind", ["uint8", "int8", "float16", "float64"])
def test_every_stored_type_is_indexed_by_value(kind, tmp_path):
    rows = (8 * ROWS + (100 if kind == "uint8" else 0)).astype(kind)
    index = build(rows, tmp_path, "IVF4,Flat")
    distances, ids = index.search(rows[:50].astype("f4"), 1)
    assert (ids[:, 0] == np.arange(50)).all() and not distances.any()


@pytest.mark.parametrize("factory", ["IVF8,SQ8", "OPQ4,IVF8_HNSW32,PQ4"])
@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_identical_rows_make_a_sound_index(factory, metric, tmp_path):
    with pytest.warns(UserWarning, match="too few distinct rows"):
        index = build(np.ones((300, 8), "f4"), tmp_path, factory, metric=metric)
    distances, ids = probe_all(index).search(np.ones((1, 8), "f4"), 3)
    assert (ids >= 0).all()
    np.testing.assert_allclose(distances, 8 * (metric == "ip"), atol=1e-4)


def test_the_report_says_what_each_part_saw(tmp_path):
    build(ROWS, tmp_path, "OPQ4_8,IVF8,PQ4", train=vectors(900, seed=2), sample=700)
    seen = report(tmp_path)["training"]
    assert (seen["input"]["rows"], report(tmp_path)["rows"]) == (900, 1111)
    for part in ("principal_axes", "centroids", "codebooks"):
        assert seen[part]["rows_used"] == 700


@pytest.mark.parametrize(("sample", "used"), [(None, [1024, 300]), (5000, [1111, 1111])])
def test_a_presets_bound_is_told_and_can_be_lifted(sample, used, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(parts.BUDGETS, "fast", parts.Budget(1, 300, 100))
    build(ROWS, tmp_path, "IVF8,PQ4", sample=sample, verbose=1)
    seen = report(tmp_path)["training"]
    assert [seen[part]["rows_used"] for part in ("centroids", "codebooks")] == used
    assert capsys.readouterr().err.count("300 of 1,111 rows") == (sample is None)


@pytest.mark.parametrize(
    "factory",
    [
        "",
        "Flat",
        "HNSW32",
        "SQ5",
        "IVF8",
        "IVF0,Flat",
        "PQ4,Refine(PQ8)",
        "OPQ4,IVF8,Flat",
        "PQ4x6",
        7,
    ],
)
def test_other_strings_are_refused_with_the_list(factory, tmp_path):
    with pytest.raises(InputError, match=r"not supported.*OPQm,IVFn,PQm.*RFlat"):
        build(tmp_path / "absent.npy", tmp_path / "out", factory)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("factory", "message"),
    [
        ("PQ5", "OPQ5_20"),
        ("OPQ8,PQ4", "write OPQ4 with PQ4"),
        ("IVF2000,Flat", "2,000 lists need as many training rows"),
        ("IVF99999999,Flat", "from 1 to 1,048,576"),
    ],
)
def test_a_factory_that_does_not_suit_the_rows_is_refused(factory, message, tmp_path):
    with pytest.raises(InputError, match=message):
        build(ROWS, tmp_path / "out", factory)
    assert not list(tmp_path.iterdir())
